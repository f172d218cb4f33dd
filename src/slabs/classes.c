#include "slabs/classes.h"

#include <string.h>

#include "page_heap/chunks.h"

/* A size gets a class once it is ahead of all others in its own by so many new slabs. */
#define VOTES_FOR_A_CLASS 8

/* What a slab may waste at its end, and a class must save to be made: one part in so many. */
#define TOLERATED_WASTE 16
#define LEAST_SAVING 64

_Alignas(64) SizeClass size_classes[CLASS_COUNT];
_Alignas(64) uint8_t class_table[LARGEST_SLOT / GRANULE + 1];

/* Racing updates may lose one another, which costs a vote or a second calculation. They are
 * written for each slab, so they keep off the lines that every malloc reads. */
static _Alignas(64) struct {
    uint16_t candidate; /* in granules */
    uint8_t votes;
    uint8_t frames;
} notes[SLOT_CLASSES];

static Lock lock; /* for making a class, and fixing them */
static size_t exact_classes_used;
static bool are_fixed;

static void define_class(size_t size_class, size_t size) {
    size_classes[size_class] = (SizeClass){size, UINT64_MAX / size + 1};
}

void classes_start(void) {
    size_t size = 0;
    size_t entries = 0;
    for (size_t size_class = EXACT_CLASSES + 1; size_class < CLASS_COUNT; size_class++) {
        size += size < 512 ? GRANULE : (size_t)1 << (floor_log2(size) - 3);
        define_class(size_class, size);
        if (size <= LARGEST_SLOT) {
            memset(class_table + entries, (int)size_class, size / GRANULE + 1 - entries);
            entries = size / GRANULE + 1;
        }
    }
}

/* The fewest that waste little, since a slab serves no other class until all of it is free. */
static size_t choose_frames(size_t size_class) {
    size_t size = class_size(size_class);
    size_t best = MOST_FRAMES;
    for (size_t frames = 1; frames <= MOST_FRAMES; frames++) {
        size_t bytes = frames * FRAME_SIZE;
        if (bytes < size + HEADER_SIZE) /* a chunk's last frame is that much shorter */
            continue;
        if (bytes % size <= bytes / (size_class <= EXACT_CLASSES ? LEAST_SAVING : TOLERATED_WASTE))
            return frames;
        if (bytes % size * best < best * FRAME_SIZE % size * frames)
            best = frames;
    }
    return best;
}

size_t class_frames(size_t size_class) {
    if (LOAD(notes[size_class].frames) == 0)
        STORE(notes[size_class].frames, (uint8_t)choose_frames(size_class));
    return LOAD(notes[size_class].frames);
}

void class_note_growth(size_t size_class, size_t size) {
    size = round_up(size, GRANULE);
    if (LOAD(notes[size_class].votes) == 0)
        STORE(notes[size_class].candidate, (uint16_t)(size / GRANULE));
    if (LOAD(notes[size_class].candidate) != size / GRANULE) {
        class_note_shrinking(size_class);
        return;
    }
    size_t votes = (LOAD(notes[size_class].votes) + 1U) % VOTES_FOR_A_CLASS;
    STORE(notes[size_class].votes, (uint8_t)votes);
    if (votes != 0 || size == 0 || class_size(size_class) - size <= size / LEAST_SAVING)
        return;
    lock_acquire(&lock);
    if (!are_fixed && exact_classes_used < EXACT_CLASSES) {
        size_t exact = ++exact_classes_used;
        define_class(exact, size);
        STORE_RELEASE(class_table[size / GRANULE], (uint8_t)exact);
    }
    lock_release(&lock);
}

bool classes_are_fixed(void) {
    return LOAD_ACQUIRE(are_fixed);
}

void classes_fix(void) {
    if (classes_are_fixed())
        return;
    lock_acquire(&lock);
    STORE_RELEASE(are_fixed, true);
    lock_release(&lock);
}

void class_note_shrinking(size_t size_class) {
    STORE(notes[size_class].votes, (uint8_t)excess(LOAD(notes[size_class].votes), 1));
}
