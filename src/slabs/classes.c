#include "slabs/classes.h"

/* So many new slabs in a row for one size earn it a class. */
#define VOTES_FOR_A_CLASS 8

#define FEWEST_SLOTS 4
#define TOLERATED_WASTE 64 /* one part in so many */

uint8_t class_table[LARGEST_SLOT / GRANULE];

/* Racing updates may lose one another, which costs a vote or a second calculation. */
static struct {
    uint16_t granules; /* of an exact class; for a regular one, of the size that is ahead */
    uint8_t votes;
    uint8_t frames;
} classes[CLASS_COUNT];

static size_t classes_used = REGULAR_CLASSES;

size_t class_size(size_t size_class) {
    if (size_class <= 32)
        return size_class * GRANULE;
    /* The table's entry is read with no ordering, so this may have to wait for the size. */
    while (size_class >= REGULAR_CLASSES)
        if (LOAD(classes[size_class].granules))
            return LOAD(classes[size_class].granules) * GRANULE;
    return (9 + (size_class - 33) % 8) << (6 + (size_class - 33) / 8);
}

static size_t choose_frames(size_t size) {
    if (size <= KIB)
        return 1;
    size_t best = MOST_FRAMES;
    size_t preferred =
        min_size(round_up(FEWEST_SLOTS * size, FRAME_SIZE) / FRAME_SIZE, MOST_FRAMES);
    for (size_t i = 0; i < MOST_FRAMES; i++) {
        size_t frames = (preferred - 1 + i) % MOST_FRAMES + 1;
        size_t bytes = frames * FRAME_SIZE;
        if (bytes < size + HEADER_SIZE) /* a chunk's last frame is that much shorter */
            continue;
        if (bytes % size <= bytes / TOLERATED_WASTE)
            return frames;
        if (bytes % size * best < best * FRAME_SIZE % size * frames)
            best = frames;
    }
    return best;
}

size_t class_frames(size_t size_class) {
    if (LOAD(classes[size_class].frames) == 0)
        STORE(classes[size_class].frames, (uint8_t)choose_frames(class_size(size_class)));
    return LOAD(classes[size_class].frames);
}

void class_note_growth(size_t size_class, size_t size) {
    size = round_up(size, GRANULE);
    if (size_class >= REGULAR_CLASSES || size > LARGEST_SLOT || size <= 512)
        return;
    bool is_ahead = LOAD(classes[size_class].granules) == size / GRANULE;
    uint8_t votes = is_ahead ? LOAD(classes[size_class].votes) + 1 : 1;
    STORE(classes[size_class].granules, (uint16_t)(size / GRANULE));
    STORE(classes[size_class].votes, votes);
    if (votes != VOTES_FOR_A_CLASS || class_size(size_class) - size < size / 64)
        return;
    size_t exact = ATOMIC_ADD(classes_used, 1) - 1;
    if (exact < CLASS_COUNT) {
        STORE(classes[exact].granules, (uint16_t)(size / GRANULE));
        STORE_RELEASE(class_table[(size - 1) / GRANULE], (uint8_t)exact);
    }
}
