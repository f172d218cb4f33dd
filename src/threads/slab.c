#include "threads/slab.h"

#include "threads/arena.h"

/* Cutting anew makes later frees slower, so it must win at least this much. */
#define LEAST_RECUT_GAIN (FRAME_SIZE / 16)

/* Where the slots of each class start. They are packed against the frame's end, which leaves room
 * for the header and aligns each slot to the largest power of two that divides its size. */
static uint64_t class_starts[CLASS_COUNT][FRAME_WORDS];
static bool class_is_laid_out[CLASS_COUNT];

/* A slab's parts of its window's bitmaps. */
typedef struct Bitmaps {
    uint64_t *live;
    uint64_t *remote;
    uint64_t *starts;
    uint64_t *ends; /* only if mixed */
} Bitmaps;

static Bitmaps own_bitmaps(Window *window, const void *address) {
    size_t first = frame_index(address) * FRAME_WORDS;
    return (Bitmaps){window->live + first, window->remote + first, window->starts + first,
                     window->ends + first};
}

static Bitmaps bitmaps_of(const Slab *slab) {
    Bitmaps bitmaps = own_bitmaps(window_find(slab->frame), slab->frame);
    if (!slab->is_mixed)
        bitmaps.starts = class_starts[slab->size_class];
    return bitmaps;
}

/* Sets `count` bits, `step` apart, a word at a time. */
static void add_every(uint64_t *bitmap, size_t first, size_t step, size_t count) {
    for (size_t index = first, end = first + step * count; index < end;) {
        size_t word = index / WORD_BITS;
        size_t stop = min_size(end, (word + 1) * WORD_BITS);
        uint64_t bits = 0;
        for (; index < stop; index += step)
            bits |= bit_of(index);
        bitmap[word] |= bits;
    }
}

static void copy_words(uint64_t *to, const uint64_t *from) {
    for (size_t word = 0; word < FRAME_WORDS; word++)
        STORE(to[word], LOAD(from[word]));
}

static size_t slots_per_slab(size_t size_class) {
    return (FRAME_GRANULES - 1) / size_class;
}

/* Threads that race here write the same words. */
static void lay_out_class(size_t size_class) {
    uint64_t starts[FRAME_WORDS] = {0};
    size_t slots = slots_per_slab(size_class);
    add_every(starts, FRAME_GRANULES - slots * size_class, size_class, slots);
    copy_words(class_starts[size_class], starts);
    STORE_RELEASE(class_is_laid_out[size_class], true);
}

size_t slab_block_size(Window *window, const void *p) {
    const Slab *slab = slab_at(window, p);
    /* In this order: slab_recut changes the class only once the slab is marked mixed. */
    size_t size_class = LOAD_ACQUIRE(slab->size_class);
    if (LIKELY(!LOAD_ACQUIRE(slab->is_mixed)))
        return size_class * GRANULE;
    size_t granule = granule_index(p);
    return (bitmap_find(window->ends, granule, granule + CLASS_COUNT, true) + 1 - granule) *
           GRANULE;
}

Slab *slab_create(Heap *arena, size_t size_class) {
    Request request = {
        .size = FRAME_SIZE - HEADER_SIZE, .alignment = FRAME_SIZE, .skew = HEADER_SIZE};
    char *payload = arena_allocate(arena, &request, ROLE_SLAB);
    if (!payload)
        return NULL;
    if (!LOAD_ACQUIRE(class_is_laid_out[size_class]))
        lay_out_class(size_class);
    Slab *slab = slab_at(window_find(payload), payload);
    slab->frame = (char *)block_of(payload);
    slab->taken = 0;
    slab->available = slab->slots = (uint16_t)slots_per_slab(size_class);
    STORE(slab->size_class, (uint8_t)size_class);
    STORE(slab->is_mixed, false);
    /* A double free that raced with the end of the frame's last slab may have left a bit. */
    if (!__libc_single_threaded)
        slab_collect(slab);
    return slab;
}

void slab_destroy(Slab *slab) {
    STORE(slab->owner, NULL);
    arena_retire((Block *)slab->frame);
}

size_t slab_take(Slab *slab, Slot *slots, size_t count) {
    Bitmaps bitmaps = bitmaps_of(slab);
    Slot *next = slots + count;
    for (size_t word = 0; word < FRAME_WORDS && next > slots; word++) {
        char *base = slab->frame + word * WORD_BITS * GRANULE;
        for (uint64_t bits = LOAD(bitmaps.starts[word]) & ~LOAD(bitmaps.live[word]);
             bits && next > slots; bits &= bits - 1)
            *--next = (Slot){base + lowest_bit(bits) * GRANULE, &bitmaps.live[word]};
    }
    /* The counts can only be too high after a racing double free. */
    size_t found = count - (size_t)(next - slots);
    for (size_t i = 0; found < count && i < found; i++)
        slots[i] = next[i];
    slab->taken += (uint16_t)found;
    slab->available = found < count ? 0 : (uint16_t)(slab->available - found);
    return found;
}

void slab_collect(Slab *slab) {
    Bitmaps bitmaps = bitmaps_of(slab);
    /* Sequentially consistent, as in remote.c: a free either is seen below, or sees this. */
    __atomic_store_n(&slab->has_remote, false, __ATOMIC_SEQ_CST);
    for (size_t word = 0; word < FRAME_WORDS; word++) {
        uint64_t remote = __atomic_load_n(&bitmaps.remote[word], __ATOMIC_SEQ_CST);
        if (!remote)
            continue;
        uint64_t live = LOAD(bitmaps.live[word]);
        if (UNLIKELY(remote & ~live))
            fault_defer(FAULT_RACED,
                        slab->frame + (word * WORD_BITS + lowest_bit(remote & ~live)) * GRANULE);
        /* Live first: at no moment may a freed slot look both live and not remotely freed. */
        STORE(bitmaps.live[word], live & ~remote);
        __atomic_fetch_and(&bitmaps.remote[word], ~remote, __ATOMIC_ACQ_REL);
        slab->taken -= (uint16_t)count_bits(remote & live);
        slab->available += (uint16_t)count_bits(remote & live & LOAD(bitmaps.starts[word]));
    }
}

bool slab_may_be_all_remote(Window *window, const void *address) {
    Bitmaps bitmaps = own_bitmaps(window, address);
    for (size_t word = FRAME_WORDS; word-- > 0;)
        if (__atomic_load_n(&bitmaps.remote[word], __ATOMIC_SEQ_CST) != LOAD(bitmaps.live[word]))
            return false;
    return true;
}

bool slab_is_all_remote(const Slab *slab) {
    Bitmaps bitmaps = bitmaps_of(slab);
    size_t freed = 0;
    for (size_t word = 0; word < FRAME_WORDS; word++)
        freed += count_bits(LOAD(bitmaps.remote[word]) & LOAD(bitmaps.live[word]));
    return freed == slab->taken;
}

void slab_recount(Slab *slab) {
    Bitmaps bitmaps = bitmaps_of(slab);
    slab->taken = slab->available = 0;
    for (size_t word = 0; word < FRAME_WORDS; word++) {
        uint64_t live = LOAD(bitmaps.live[word]);
        slab->taken += (uint16_t)count_bits(live);
        slab->available += (uint16_t)count_bits(LOAD(bitmaps.starts[word]) & ~live);
    }
}

bool slab_recut(Slab *slab, size_t size_class) {
    Window *window = window_find(slab->frame);
    Bitmaps bitmaps = own_bitmaps(window, slab->frame);
    uint64_t starts[FRAME_WORDS] = {0};
    uint64_t ends[FRAME_WORDS] = {0};
    size_t slots = 0;
    for (size_t granule = 1; granule < FRAME_GRANULES;) {
        size_t survivor = bitmap_find(bitmaps.live, granule, FRAME_GRANULES, true);
        size_t count = (survivor - granule) / size_class;
        add_every(starts, granule, size_class, count);
        add_every(ends, granule + size_class - 1, size_class, count);
        slots += count;
        if (survivor == FRAME_GRANULES)
            break;
        granule = survivor + slab_block_size(window, slab->frame + survivor * GRANULE) / GRANULE;
        add_every(ends, granule - 1, 1, 1);
    }
    if (slots * size_class * GRANULE < LEAST_RECUT_GAIN)
        return false;
    /* Other threads may be measuring a survivor. Its bits are the same before and after. */
    copy_words(bitmaps.starts, starts);
    copy_words(bitmaps.ends, ends);
    STORE_RELEASE(slab->is_mixed, true);
    STORE_RELEASE(slab->size_class, (uint8_t)size_class);
    slab->available = slab->slots = (uint16_t)slots;
    return true;
}

void slab_view(const Slab *slab, SlabView *view) {
    Bitmaps bitmaps = bitmaps_of(slab);
    view->slot_size = slab->size_class * GRANULE;
    view->is_mixed = slab->is_mixed;
    for (size_t word = 0; word < FRAME_WORDS; word++) {
        uint64_t live = LOAD(bitmaps.live[word]);
        view->live[word] = live & ~LOAD(bitmaps.remote[word]);
        view->starts[word] = LOAD(bitmaps.starts[word]) | live;
    }
    if (slab->is_mixed) {
        copy_words(view->ends, bitmaps.ends);
        return;
    }
    /* Each slot ends where the next starts, and the last at the end of the frame. */
    for (size_t word = 0; word < FRAME_WORDS; word++)
        view->ends[word] =
            view->starts[word] >> 1 | (word + 1 < FRAME_WORDS ? view->starts[word + 1] : 1) << 63;
}

Breach slab_check(const Slab *slab) {
    Bitmaps bitmaps = bitmaps_of(slab);
    size_t live_count = 0;
    size_t places = 0;
    for (size_t word = 0; word < FRAME_WORDS; word++) {
        uint64_t live = LOAD(bitmaps.live[word]);
        uint64_t starts = LOAD(bitmaps.starts[word]);
        if (!slab->is_mixed && (live & ~starts))
            return (Breach){"a slab has a live block where no slot starts", slab->frame};
        live_count += count_bits(live);
        places += count_bits(live | starts);
    }
    if (live_count > slab->taken || places != (size_t)slab->taken + slab->available)
        return (Breach){"a slab's counts and bitmaps disagree", slab->frame};
    return (Breach){NULL, NULL};
}
