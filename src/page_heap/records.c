#include "page_heap/records.h"

#include "page_heap/heaps.h"

#define CACHE_LINE 64

_Static_assert(MOST_ARENAS <= FIRST_RECORDS_ID &&
                   FIRST_RECORDS_ID + MOST_ARENAS <= FIRST_PRIVATE_ID,
               "the kinds of heap have ids of their own");

/* One for each arena. Each free writes to its slab's record, and a processor that fetches ahead
 * would take the neighbouring lines from another thread. */
static Heap *records[MOST_ARENAS];

void *record_allocate(size_t arena, size_t size) {
    Heap *heap =
        heap_create_once(&records[arena], HEAP_FOR_RECORDS, FIRST_RECORDS_ID + (unsigned)arena);
    if (!heap)
        return NULL;
    Request request = {.size = round_up(size + HEADER_SIZE, CACHE_LINE) - HEADER_SIZE,
                       .alignment = CACHE_LINE,
                       .zeroed = true};
    heap_lock(heap);
    Allocation allocation = heap_allocate(heap, &request, ROLE_LIVE);
    heap_unlock(heap);
    if (!allocation.block)
        return NULL;
    heap_finish(&allocation, &request);
    return block_payload(allocation.block);
}

void record_free(void *record) {
    Heap *heap = LOAD_ACQUIRE(records[block_heap_id(block_of(record)) - FIRST_RECORDS_ID]);
    heap_lock(heap);
    heap_free(heap, block_of(record));
    heap_unlock(heap);
}

size_t record_size(const void *record) {
    return block_usable(block_of(record));
}

size_t records_resident_bytes(void) {
    size_t bytes = 0;
    for (size_t i = 0; i < COUNT_OF(records); i++) {
        Heap *heap = LOAD_ACQUIRE(records[i]);
        if (!heap)
            continue;
        heap_lock(heap);
        EACH_REGION (region, heap)
            bytes += kernel_resident_bytes(region->blocks);
        heap_unlock(heap);
    }
    return bytes;
}
