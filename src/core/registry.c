#include "core/registry.h"

#include <string.h>

#include "core/growth.h"
#include "core/reserving.h"
#include "core/shrinking.h"

/* A heap for each request should cost no system call and no fault. So some destroyed heaps keep
 * their memory, as free pages that the policy treats like any others. */
#define MOST_WARM_SPARES 32
#define LARGEST_WARM_SPARE (32 * MIB)

/* Parking is left out where its lists would take a large part of the buffer. */
#define SMALLEST_BUFFER_THAT_PARKS (8 * sizeof(Parking))

/* Records lie close together, so that many cost little, but share no cache line. */
typedef struct HeapRecord {
    _Alignas(64) Heap heap;
} HeapRecord;

#define RECORDS_IN_A_MAPPING (16 * KIB / sizeof(HeapRecord))
#define MOST_ANNEXES_AT_ONCE 256

/* Each change is published by one store, so a fork leaves nothing half done. */
static Lock lock;
Heap *newest_heap;

/* Records are reused and never unmapped, so a destroyed heap can be recognised as one. */
static Heap *cold_spares;
static Heap *warm_spares;
static size_t warm_count;

Heap *registry_newest(void) {
    return LOAD_ACQUIRE(newest_heap);
}

/* A header that an earlier heap has left in the same memory must not pass for this one's. Nor must
 * that of a fixed heap in one of its blocks, so those have the odd ids. */
static unsigned next_private_id(bool is_fixed) {
    static size_t count;
    return FIRST_PRIVATE_ID + 2 * ATOMIC_ADD(count, 1) % (UINT16_MAX + 1 - FIRST_PRIVATE_ID) +
           is_fixed;
}

static void initialise(Heap *heap, unsigned flags, unsigned id, Parking *parking) {
    heap->flags = flags;
    heap->parking = flags & HEAP_PARKS ? memset(parking, 0, sizeof *parking) : NULL;
    STORE_RELEASE(heap->id, id == FIRST_PRIVATE_ID ? next_private_id(flags & HEAP_FIXED) : id);
}

static size_t annex_size(void) {
    return round_up(sizeof(Annex), page_size);
}

typedef struct Supply {
    char *pieces;
    size_t left;
} Supply;

/* Little of it is touched. */
static void *map(size_t size) {
    return size < HUGE_PAGE_SIZE ? kernel_map(size) : kernel_map_sparse(size);
}

/* Renews it with a mapping for so many pieces if it is empty. False when there is no memory. */
static bool stock(Supply *supply, size_t size, size_t count) {
    if (supply->left == 0 && (supply->pieces = map(count * size)))
        STORE_RELEASE(supply->left, count);
    return supply->left > 0;
}

static void *cut(Supply *supply, size_t size) {
    STORE(supply->left, supply->left - 1);
    COMPILER_FENCE();
    return supply->pieces + supply->left * size;
}

/* Annexes that lay between the heaps' tables would each keep a mapping once those have gone. */
static Heap *new_record(void) {
    static HeapRecord first_few[3];
    static Supply records = {(char *)first_few, COUNT_OF(first_few)};
    static Supply annexes;
    static size_t count;
    if (!stock(&records, sizeof(HeapRecord), RECORDS_IN_A_MAPPING) ||
        !stock(&annexes, annex_size(), clamp_size(count / 8, 1, MOST_ANNEXES_AT_ONCE)))
        return NULL;
    count++;
    Heap *heap = cut(&records, sizeof(HeapRecord));
    Annex *annex = cut(&annexes, annex_size());
    heap->id = FIRST_PRIVATE_ID;
    heap->annex = annex;
    heap->records = annex->regions;
    heap->older = newest_heap;
    ages_add(&heap->ages);
    STORE_RELEASE(newest_heap, heap);
    return heap;
}

static Heap *take_record(bool may_be_warm) {
    Heap **spares = may_be_warm && warm_spares ? &warm_spares : &cold_spares;
    Heap *heap = *spares;
    if (!heap)
        return new_record();
    STORE(warm_count, excess(warm_count, spares == &warm_spares));
    *spares = heap->next_spare;
    return heap;
}

Heap *heap_create(unsigned flags, unsigned id) {
    lock_acquire(&lock);
    Heap *heap = take_record(id == FIRST_PRIVATE_ID);
    lock_release(&lock);
    if (heap) {
        heap_lock(heap);
        initialise(heap, flags, id, &heap->annex->parking);
        EACH_REGION (region, heap)
            growth_follow_rule(heap, region);
        heap_unlock(heap);
    }
    return heap;
}

Heap *heap_create_once(Heap **place, unsigned flags, unsigned id) {
    static Lock once;
    if (LIKELY(LOAD_ACQUIRE(*place)))
        return *place;
    lock_acquire(&once);
    if (!*place)
        STORE_RELEASE(*place, heap_create(flags, id));
    lock_release(&once);
    return LOAD_ACQUIRE(*place);
}

Heap *heap_create_in(Span buffer, unsigned flags) {
    size_t record_size = offsetof(Heap, account) + offsetof(Region, pages);
    if (span_size(buffer) < GRANULE + record_size)
        return NULL;
    if (span_size(buffer) < SMALLEST_BUFFER_THAT_PARKS)
        flags &= ~(unsigned)HEAP_PARKS;
    Heap *heap = memset(align_up(buffer.start, GRANULE), 0, offsetof(Heap, account));
    char *rest = (char *)heap + record_size;
    heap->records = (Region *)&heap->account;
    initialise(heap, flags | HEAP_FIXED, FIRST_PRIVATE_ID, (Parking *)rest);
    rest += heap->parking ? sizeof(Parking) : 0;
    return growth_adopt_buffer(heap, (Span){rest, buffer.end}) ? heap : NULL;
}

static bool may_stay_warm(const Heap *heap) {
    const Region *region = heap->regions;
    return region && !region->next && !heap->frozen && LOAD(options.retain) > 0 &&
           span_size(region->blocks) <= LARGEST_WARM_SPARE && LOAD(warm_count) < MOST_WARM_SPARES;
}

void heap_destroy(Heap *heap) {
    heap_lock(heap);
    heap_await_all_pages(heap);
    bool stays_warm = may_stay_warm(heap);
    heap->parking = NULL;
    if (stays_warm) {
        shrink_to_one_hole(heap, heap->regions);
    } else {
        shrink_to_nothing(heap);
        kernel_release((Span){(char *)heap->annex, (char *)heap->annex + annex_size()});
    }
    heap_unlock(heap);
    lock_acquire(&lock);
    Heap **spares = stays_warm ? &warm_spares : &cold_spares;
    heap->next_spare = *spares;
    STORE_RELEASE(*spares, heap);
    STORE(warm_count, warm_count + stays_warm);
    lock_release(&lock);
}

void *heap_make_handle(Heap *heap) {
    char *handle = (char *)heap;
    if (!(heap->flags & (HEAP_FIXED | HEAP_CHECKED))) {
        heap->annex->heap = heap;
        handle = (char *)heap->annex + heap->generation++ * GRANULE + GRANULE / 2;
    }
    STORE_RELEASE(*mark_of_handle(handle), ~(uintptr_t)handle);
    return handle;
}

bool heap_revoke_handle(void *handle) {
    return __atomic_compare_exchange_n(mark_of_handle(handle), &(uintptr_t){~(uintptr_t)handle}, 0,
                                       false, __ATOMIC_ACQ_REL, __ATOMIC_RELAXED);
}
