/* A slab is a run of frames, cut into headerless slots of one size. Each slot has a state byte in
 * the slab's record, where no overflow reaches it.
 *
 * The states are the truth. Any thread frees a slot by storing its state, and only the thread that
 * has leased a slot makes it live. Neither takes a lock, so the counts here are as of the slab's
 * last *review*, and a count of frees says when the next one is due. Racing frees may lose a step
 * of that, which only puts the review off until the slab is swept.
 *
 * A live slot keeps its slab and all that slab's records. Whatever is not inline needs the lock of
 * the slab's arena. */
#pragma once

#include "base/list.h"
#include "page_heap/chunks.h"
#include "slabs/balance.h"
#include "slabs/classes.h"
#include "slabs/states.h"

#define MOST_LINES (MOST_FRAMES * FRAME_SIZE / GRANULE / LINE)

/* What a free needs is in the first cache line. */
typedef struct Slab {
    Run run;
    uint64_t reciprocal; /* 2^64 over the slots' size, rounded up */
    Balance of_a_free;
    uint32_t frees; /* it wraps. A late free sets it back only by the frees that it has missed */
    uint32_t review_at;
    uint16_t slots;
    uint16_t live;
    uint16_t available; /* at least so many are free, and in no lease */
    uint16_t leases;
    bool is_leased_whole;
    uint8_t size_class;
    uint8_t list;

    struct Slab *next; /* itself, unless it has been recut: see recut.h */
    Link listed;
    Link queued;
    uint32_t epoch;      /* of its arena */
    uint32_t vacated;    /* one bit for each page that the heap has back as idle */
    uint32_t live_bytes; /* with the survivors */
    uint32_t held;       /* this and the next two are in its arena's sums */
    uint16_t offered;
    bool is_sparse;
    uint16_t covered; /* of its slots */
    uint8_t maker;    /* the arena for which the record was allocated */
    uint8_t queue;
    /* Whole lines, and after them a mask of the leased slots for each. */
    _Alignas(LINE) uint8_t states[];
} Slab;

_Static_assert(sizeof(Slab) == 2 * LINE, "a record for a line of slots has four lines");

#define EACH_EARLIER(earlier, slab)                                                                \
    for (Slab * (earlier) = (slab)->next; (earlier) != (slab); (earlier) = (earlier)->next)

static ALWAYS_INLINE Slab *frame_slab(Frame frame) {
    return (Slab *)(uintptr_t)(frame.word - FRAME_SLAB);
}

static ALWAYS_INLINE size_t slab_slot_size(const Slab *slab) {
    return (uint16_t)slab->of_a_free;
}

static inline size_t slab_bytes(const Slab *slab) {
    return span_size(slab->run.span);
}

static inline size_t slab_lines(const Slab *slab) {
    return (slab->slots + LINE - 1) / LINE;
}

static inline uint64_t *slab_masks(const Slab *slab) {
    return (uint64_t *)(slab->states + slab_lines(slab) * LINE);
}

static inline uint64_t slab_leased(const Slab *slab, size_t line) {
    return slab->leases == 0 ? 0 : slab->is_leased_whole ? UINT64_MAX : slab_masks(slab)[line];
}

static ALWAYS_INLINE uint64_t slab_line(const Slab *slab, size_t line, SlotState state) {
    return line_with(slab->states + line * LINE, state);
}

/* The slots that are live, or in a bin. */
static inline uint64_t slab_used(const Slab *slab, size_t line) {
    return ~(slab_line(slab, line, SLOT_FREE) | slab_line(slab, line, SLOT_COVERED));
}

/* A place in a record at which a slot starts. */
typedef struct Slot {
    uint8_t *state;
    SlotState seen; /* SLOT_COVERED if there is none */
} Slot;

/* One multiplication divides: the low half of the product is the remainder, times the reciprocal.
 */
static ALWAYS_INLINE Slot slab_slot_at(Slab *slab, const void *p) {
    Product index = multiply((uintptr_t)p - (uintptr_t)slab->run.span.start, slab->reciprocal);
    if (UNLIKELY(index.low >= slab->reciprocal) || UNLIKELY(index.high >= slab->slots))
        return (Slot){NULL, SLOT_COVERED};
    return (Slot){slab->states + index.high, LOAD(slab->states[index.high])};
}

/* It finds no survivor. */
static ALWAYS_INLINE Slot frame_slot_at(Frame frame, const void *p) {
    return LIKELY(frame_is_slab(frame)) ? slab_slot_at(frame_slab(frame), p)
                                        : (Slot){NULL, SLOT_COVERED};
}

/* The size of a live slot that is no survivor, and otherwise 0. */
static ALWAYS_INLINE size_t slot_size_if_live(const void *p) {
    Frame frame = frame_at(p);
    return LIKELY(frame_slot_at(frame, p).seen & SLOT_LIVE) ? slab_slot_size(frame_slab(frame)) : 0;
}

static inline void slab_review_after(Slab *slab, size_t frees) {
    STORE(slab->review_at, LOAD(slab->frees) + (uint32_t)frees);
}

/* Counts a free, unless it is the one that brings the review. */
static ALWAYS_INLINE bool slab_count_free(Slab *slab) {
    uint32_t frees = LOAD(slab->frees) + 1;
    if (UNLIKELY((int32_t)(frees - LOAD(slab->review_at)) >= 0))
        return false;
    STORE(slab->frees, frees);
    return true;
}

/* Frees a slot that is live or taken out, unless that needs the slow path. */
static ALWAYS_INLINE bool slab_free(Slab *slab, Slot slot, Balance *balance) {
    Balance after = LOAD(*balance) + slab->of_a_free;
    if (UNLIKELY(after < 0) || !slab_count_free(slab))
        return false;
    STORE(*balance, after);
    slot_set_free(slot.state, slot.seen);
    return true;
}

typedef struct SlotRange {
    size_t first;
    size_t end;
} SlotRange;

/* The slots that overlap the bytes from `from` up to `to` of the slab. */
static inline SlotRange slab_slots_over(const Slab *slab, size_t from, size_t to) {
    return (SlotRange){multiply(from, slab->reciprocal).high,
                       min_size(multiply(to - 1, slab->reciprocal).high + 1, slab->slots)};
}

#define EACH_USED_SLOT(index, slab)                                                                \
    for (size_t line_ = 0, index; line_ < slab_lines(slab); line_++)                               \
        for (uint64_t used_ = slab_used(slab, line_);                                              \
             used_ && ((index) = line_ * LINE + lowest_bit(used_), true); used_ &= used_ - 1)

/* A record with every slot free, which the address map does not know yet; or NULL. */
Slab *slab_create(Run run, size_t size_class, size_t arena);

/* An empty slab that is in no list can be cut anew, which takes no lock that others need. */
bool slab_can_serve(const Slab *slab, size_t size_class);
Slab *slab_reformat(Slab *slab, size_t size_class);

/* Gives back the frames and the records of a slab that has been withdrawn. It needs no lock. */
void slab_destroy(Slab *slab);

/* Makes the address map lead to it and its arena; or to nothing. */
void slab_publish(const Slab *slab, size_t arena);
void slab_withdraw(const Slab *slab);

/* Works `live` and `available` out from the states. Returns how many free slots are leased. */
size_t slab_recount(Slab *slab);
