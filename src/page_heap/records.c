#include "page_heap/records.h"

#include "core/registry.h"

#define CACHE_LINE 64

static Heap *records;

void *record_allocate(size_t size) {
    Heap *heap = heap_create_once(&records, HEAP_FOR_RECORDS, PRIVATE_HEAP_ID);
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
    heap_lock(records);
    heap_free(records, block_of(record));
    heap_unlock(records);
}

size_t record_size(const void *record) {
    return block_usable(block_of(record));
}

size_t records_resident_bytes(void) {
    Heap *heap = LOAD_ACQUIRE(records);
    size_t bytes = 0;
    if (heap) {
        heap_lock(heap);
        EACH_REGION (region, heap)
            bytes += kernel_resident_bytes(region->blocks);
        heap_unlock(heap);
    }
    return bytes;
}
