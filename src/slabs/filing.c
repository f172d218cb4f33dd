/* Where an arena keeps a slab, and when it looks at it again. */
#include "slabs/arena.h"
#include "slabs/recut.h"

/* A full slab is reviewed once one part in so many has been freed. With more, a lease brings more
 * slots for its lock, and a heap in which blocks are replaced at random has more holes. */
#define WORTH_A_REVIEW 8

/* So many are worth a lease in any case, or a growing heap would leave its temporaries' holes. */
#define WORTH_A_LEASE 8

/* A class with more sparse slabs than this can spare them for other classes. */
#define SPARSE_SLABS_TO_SPARE 4

/* The thread that has all of a slab reviews it when it gives it back. */
#define NO_REVIEW_SOON (INT32_MAX / 2)

static size_t share_of(const Slab *slab) {
    return (slab->slots + WORTH_A_REVIEW - 1U) / WORTH_A_REVIEW;
}

static size_t least_offer(const Slab *slab) {
    return min_size(share_of(slab), WORTH_A_LEASE);
}

static ALWAYS_INLINE SlabList list_for(const Slab *slab) {
    if (slab->live_bytes == 0 && slab->leases == 0)
        return LIST_EMPTY;
    /* Once listed it is used up, or small leases would leave the end of each slab empty. */
    size_t least = slab->list == LIST_NONE ? least_offer(slab) : 1;
    return slab->available < least ? LIST_NONE : LIST_PARTIAL;
}

/* Until it is worth a lease, or sparse in a class that might spare it, or empty. */
static ALWAYS_INLINE size_t frees_to_next_step(Arena *arena, const Slab *slab) {
    size_t above_half = excess(slab->live_bytes, slab_bytes(slab) / 2);
    size_t frees = slab->live;
    if (slab->list == LIST_NONE)
        frees = share_of(slab) - slab->available;
    else if (above_half > 0 &&
             arena_list(arena, slab->size_class, LIST_PARTIAL)->count > SPARSE_SLABS_TO_SPARE)
        frees = multiply(above_half, slab->reciprocal).high + 1;
    return max_size(min_size(frees, slab->live), 1);
}

static ALWAYS_INLINE void set_sparse(Arena *arena, Slab *slab, bool is_sparse) {
    ClassSlabs *slabs = &arena->classes[slab->size_class];
    slabs->sparse += is_sparse - slab->is_sparse;
    slab->is_sparse = is_sparse;
    if (UNLIKELY((slabs->sparse > SPARSE_SLABS_TO_SPARE) !=
                 bitmap_test(arena->donors, slab->size_class))) {
        uint64_t *word = &arena->donors[slab->size_class / WORD_BITS];
        STORE(*word, *word ^ bit_of(slab->size_class));
    }
}

static ALWAYS_INLINE void set_list(Arena *arena, Slab *slab, SlabList list) {
    size_t size_class = slab->size_class;
    ClassSlabs *slabs = &arena->classes[size_class];
    uint16_t offered = list == LIST_NONE ? 0 : slab->available;
    STORE(slabs->offered, slabs->offered + offered - slab->offered);
    slab->offered = offered;
    set_sparse(arena, slab, (list == LIST_PARTIAL) & (slab->live_bytes <= slab_bytes(slab) / 2));
    if (slab->list == list)
        return;
    if (slab->list != LIST_NONE)
        list_remove(arena_list(arena, size_class, slab->list), &slab->listed);
    if (list != LIST_NONE)
        list_append(arena_list(arena, size_class, list), &slab->listed);
    slab->list = (uint8_t)list;
}

static ALWAYS_INLINE void set_queue(Arena *arena, Slab *slab, SlabQueue queue, size_t held) {
    arena->held += held - slab->held;
    slab->held = (uint32_t)held;
    if (slab->queue == queue)
        return;
    if (slab->queue != NOT_QUEUED)
        list_remove(arena_queue(arena, slab->queue), &slab->queued);
    if (queue != NOT_QUEUED)
        list_append(arena_queue(arena, queue), &slab->queued);
    arena->empty_bytes -= slab->queue == SLABS_EMPTY ? slab_bytes(slab) : 0;
    arena->empty_bytes += queue == SLABS_EMPTY ? slab_bytes(slab) : 0;
    slab->queue = (uint8_t)queue;
}

/* The unused end of a full slab is waste, and not memory that is kept. */
static ALWAYS_INLINE size_t most_held(const Slab *slab) {
    size_t bytes = slab->list == LIST_NONE ? slab->slots * slab_slot_size(slab) : slab_bytes(slab);
    size_t vacated = UNLIKELY(slab->vacated) ? count_bits(slab->vacated) * page_size : 0;
    return max_size(excess(bytes, vacated), slab->live_bytes);
}

void arena_file(Arena *arena, Slab *slab, size_t leased) {
    SlabList list = list_for(slab);
    set_list(arena, slab, list);
    set_queue(arena, slab, list == LIST_EMPTY ? SLABS_EMPTY : SLABS_UNSWEPT, most_held(slab));
    slab_review_after(slab, slab->is_leased_whole ? NO_REVIEW_SOON
                                                  : frees_to_next_step(arena, slab) + leased);
}

void arena_review(Arena *arena, Slab *slab) {
    if (UNLIKELY(!arena_has(arena, slab))) {
        slab_review_after(slab, NO_REVIEW_SOON);
        return;
    }
    size_t survivor_bytes = UNLIKELY(slab->next != slab) ? recut_review(slab) : 0;
    size_t leased = slab_recount(slab);
    /* A trickle of frees must not keep it at the head of its list. */
    if (slab->list != LIST_NONE && slab->available < least_offer(slab))
        slab->available = (uint16_t)min_size(slab->available, slab->offered);
    slab->live_bytes = (uint32_t)(slab->live * slab_slot_size(slab) + survivor_bytes);
    arena_file(arena, slab, leased);
}

/* What is leased may be live by now, or not, so such a slab goes on holding it. */
void arena_file_as_swept(Arena *arena, Slab *slab) {
    set_queue(arena, slab, SLABS_SWEPT, slab->leases > 0 ? most_held(slab) : slab->live_bytes);
}

static uint32_t frames_of(const Slab *slab) {
    return (uint32_t)(round_up(slab_bytes(slab), FRAME_SIZE) / FRAME_SIZE);
}

void arena_add(Arena *arena, Slab *slab) {
    slab->epoch = arena->epoch;
    arena->classes[slab->size_class].frames += frames_of(slab);
    arena_file(arena, slab, 0);
    slab_publish(slab, arena->number);
}

void arena_remove(Arena *arena, Slab *slab) {
    arena->classes[slab->size_class].frames -= frames_of(slab);
    set_list(arena, slab, LIST_NONE);
    set_queue(arena, slab, NOT_QUEUED, 0);
}

void arena_destroy(Arena *arena, Slab *slab) {
    arena_remove(arena, slab);
    slab_withdraw(slab);
    class_note_shrinking(slab->size_class);
    list_append(&arena->doomed, &slab->queued);
}
