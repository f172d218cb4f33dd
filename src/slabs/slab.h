/* A slab is a run of frames, cut into headerless slots of one size. Each slot has a state byte in
 * the slab's record, where no overflow reaches it:
 *
 *                 refill          malloc
 *     available  -------->  mark  ------>  live
 *                <--------        <------
 *                  flush           free
 *
 * The steps on the left need the lock of the slab's arena, as does every function here that is not
 * inline. Those on the right are plain stores, which any thread may make. */
#pragma once

#include "base/list.h"
#include "page_heap/chunks.h"
#include "slabs/classes.h"

#define SLAB_VERSIONS 32

/* What a flush needs is in the first cache line. */
typedef struct Slab {
    Run run;
    struct Slab *next; /* itself, unless it has been recut: see recut.h */
    uint32_t epoch;    /* of its arena */
    uint32_t vacated;  /* one bit for each page that the heap has back as idle */
    uint32_t survivor_bytes;
    uint16_t survivors;
    uint16_t slots;
    uint16_t available;
    uint16_t taken; /* in a cache, or live */
    uint16_t cursor;
    uint16_t returning; /* available, but not yet counted so: see slots.c */
    uint8_t size_class;
    uint8_t arena;
    uint8_t list;
    uint8_t queue;
    bool is_swept;   /* see sweep.h */
    uint8_t version; /* so that no frame reads the same when the record is used anew */
    Link listed;     /* with its class, while it has a slot available */
    Link queued;     /* while it counts as retained */
    _Alignas(SLAB_VERSIONS) uint8_t states[]; /* and at least one STATE_COVERED after them */
} Slab;

#define EACH_EARLIER(earlier, slab)                                                                \
    for (Slab * (earlier) = (slab)->next; (earlier) != (slab); (earlier) = (earlier)->next)

/* A free slot or large block, with its state so that malloc need not look that up. */
typedef struct Slot {
    char *address;
    uint8_t *state;
} Slot;

static ALWAYS_INLINE bool frame_is_slab(Frame frame) {
    return frame.kind >= FRAME_SWEPT_SLAB;
}

/* Not by the bit field, which gcc would keep in one more register throughout a free. */
static ALWAYS_INLINE uint8_t *frame_states(Frame frame) {
    return (uint8_t *)round_down(frame.word >> 16, SLAB_VERSIONS);
}

static inline Slab *frame_slab(Frame frame) {
    return (Slab *)((uintptr_t)frame_states(frame) - offsetof(Slab, states));
}

/* The number of the slot that starts so far into a slab. False if none does. One multiplication
 * divides: the low half of the product is the remainder, times the reciprocal. */
static ALWAYS_INLINE bool find_slot(size_t offset, uint64_t reciprocal, size_t *index) {
    Product product = multiply(offset, reciprocal);
    *index = product.high;
    return LIKELY(product.low < reciprocal);
}

/* Whether `p` is a live slot of the slab on its frame, and if so, where its state is. A survivor
 * does not keep that record from being reused, so the frame is read again. */
static ALWAYS_INLINE bool slot_is_live(const MapEntry *entry, Frame frame, uint64_t reciprocal,
                                       const void *p, uint8_t **state) {
    uint32_t offset = (uint32_t)(uintptr_t)p - LOAD(entry->slab_start);
    size_t index;
    if (!find_slot(offset, reciprocal, &index))
        return false;
    *state = frame_states(frame) + index;
    return LIKELY(LOAD_ACQUIRE(**state) == STATE_LIVE) && LIKELY(entry_is(entry, frame));
}

/* The size of a live slot that is no survivor, and otherwise 0. */
static ALWAYS_INLINE size_t slot_size_if_live(const void *p) {
    const MapEntry *entry = map_entry(p);
    Frame frame = LIKELY(entry) ? entry_frame(entry) : (Frame){0};
    const SizeClass *size_class = &size_classes[frame.size_class];
    uint8_t *state;
    return LIKELY(frame_is_slab(frame)) &&
                   slot_is_live(entry, frame, size_class->reciprocal, p, &state)
               ? size_class->size
               : 0;
}

static inline size_t slab_slot_size(const Slab *slab) {
    return class_size(slab->size_class);
}

static inline size_t slab_bytes(const Slab *slab) {
    return span_size(slab->run.span);
}

static inline size_t slab_used_bytes(const Slab *slab) {
    return slab->taken * slab_slot_size(slab) + slab->survivor_bytes;
}

static inline bool slab_is_empty(const Slab *slab) {
    return slab->taken == 0 && slab->next == slab;
}

typedef struct SlotRange {
    size_t first;
    size_t end;
} SlotRange;

static inline SlotRange slab_slots(const Slab *slab) {
    return (SlotRange){0, slab->slots};
}

/* The slots that overlap the bytes from `from` up to `to` of the slab. */
static inline SlotRange slab_slots_over(const Slab *slab, size_t from, size_t to) {
    uint64_t reciprocal = size_classes[slab->size_class].reciprocal;
    return (SlotRange){multiply(from, reciprocal).high,
                       min_size(multiply(to - 1, reciprocal).high + 1, slab->slots)};
}

#define STATES_AT_ONCE 8
#define EACH_BYTE(value) (0x0101010101010101ULL * (value))

/* The word of states that holds this slot's. */
static inline uint64_t slab_states(const Slab *slab, size_t index) {
    return LOAD(((const uint64_t *)slab->states)[index / STATES_AT_ONCE]);
}

/* Moves the start of a range to its first slot that is taken. False if none is. */
static inline bool slab_find_taken(const Slab *slab, SlotRange *range) {
    for (size_t from = range->first; from < range->end; from = round_up(from + 1, STATES_AT_ONCE)) {
        uint64_t taken =
            (slab_states(slab, from) & ~EACH_BYTE(STATE_COVERED)) >> from % STATES_AT_ONCE * 8;
        if (taken) {
            range->first = from + lowest_bit(taken) / 8;
            return range->first < range->end;
        }
    }
    return false;
}

size_t slab_record_size(Run run, size_t size_class);

/* Makes a record that of a slab with every slot available. The address map does not know it yet. */
void slab_format(Slab *slab, Run run, size_t size_class);

/* Makes the address map lead to it, as it now is; or to nothing. States that are read afterwards
 * show every free that will not see the change, unless the two are within nanoseconds. */
void slab_publish(const Slab *slab);
void slab_withdraw(const Slab *slab);

/* Works `available` and `taken` out from the states, for when a racing free may have upset them. */
void slab_recount(Slab *slab);

/* Marks up to `wanted` available slots, and writes them downwards from `end`. Returns how many. */
size_t slab_take(Slab *slab, Slot *end, size_t wanted, uint8_t mark);
