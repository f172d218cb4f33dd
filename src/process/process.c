#include "process/process.h"

#include <string.h>

#include "page_heap/mapped.h"
#include "process/diagnose.h"
#include "process/trim.h"
#include "slabs/slots.h"
#include "threads/refill.h"

/* Slabs start on frames, so slots whose size is a multiple of the alignment are aligned. 0 if no
 * slot serves the request. */
static size_t slot_size_for(size_t size, size_t alignment) {
    size_t aligned = round_up(max_size(size, 1), alignment);
    return size <= LARGEST_SLOT && aligned <= LARGEST_SLOT && alignment <= FRAME_SIZE ? aligned : 0;
}

size_t process_promise_size(size_t size, size_t alignment) {
    size_t slot_size = heaps_have_slabs() ? slot_size_for(size, alignment) : 0;
    if (slot_size == 0)
        return round_up(max_size(size, 1), GRANULE);
    classes_fix();
    return class_size(slot_class_for(slot_size));
}

static void *allocate_uncached(const Request *request, size_t size_class) {
    bool is_mapped =
        max_size(request->size, request->alignment) >= SMALLEST_MAPPED && !heaps_serve_every_size();
    void *p = is_mapped ? mapped_allocate(request) : NULL;
    return p ? p : heaps_allocate_for(thread_arena(), request, size_class);
}

/* Under a limit, what is missing may be retained, or free in another heap. */
static void *allocate_anywhere(const Request *request) {
    Request in_a_hole = *request;
    in_a_hole.must_not_grow = true;
    void *p = NULL;
    EACH_HEAP (heap)
        if (!p && is_arena_heap(heap))
            p = heaps_allocate(heap, &in_a_hole, 0);
    return p;
}

static COLD void *allocate_in_need(const Request *request) {
    if (request->size > PTRDIFF_MAX || !trim_to_make_room(request->size))
        return NULL;
    return allocate_uncached(request, 0) ?: allocate_anywhere(request);
}

/* A block of the core that stands in for a slot has to be as large. */
static Request as_promised(Request request) {
    if (UNLIKELY(classes_are_fixed()) && request.size <= LARGEST_SLOT)
        request.size = process_promise_size(request.size, request.alignment);
    return request;
}

void *process_allocate_block(const Request *request) {
    Request promised = as_promised(*request);
    return allocate_uncached(&promised, 0) ?: allocate_in_need(&promised);
}

static void *allocate_with_class(Cache *cache, const Request *request) {
    size_t size = request->size;
    size_t slot_size = slot_size_for(size, request->alignment);
    bool is_large = size > LARGEST_SLOT;
    void *p = slot_size > 0 ? refill_slot(cache, slot_size)
              : is_large    ? refill_large(cache, &size, request->alignment)
                            : NULL;
    cache_end(cache);
    if (p)
        return request->zeroed ? memset(p, 0, request->size) : p;
    if (!is_large)
        return process_allocate_block(request);
    size_t size_class = regular_class_for(size);
    Request rounded = *request;
    rounded.size = size;
    return allocate_uncached(&rounded, class_size(size_class) == size ? size_class : 0)
               ?: allocate_in_need(request);
}

void *process_allocate(const Request *request) {
    Cache *cache = thread_enter_cache(false);
    if (cache && cache->calls_left < 0)
        thread_look_up(cache);
    if (cache && request->size <= LARGEST_CACHED && heaps_have_slabs() && !request->needs_block)
        return allocate_with_class(cache, request);
    if (cache)
        cache_end(cache);
    return process_allocate_block(request);
}

Fault process_free(void *p) {
    Cache *cache = thread_enter_cache(true);
    if (cache) {
        bool is_cached = flush_and_push(cache, p);
        cache_end(cache);
        if (is_cached)
            return FAULT_NONE;
    }
    if (frame_is_slab(frame_at(p)) ? slot_free(p) : mapped_free(p))
        return FAULT_NONE;
    Fault fault = heaps_free(p, thread_arena(), STATE_LIVE);
    return fault == FAULT_FOREIGN ? diagnose(p) : fault;
}

Found process_find(const void *p) {
    size_t size = slot_usable_size(p);
    if (size > 0)
        return (Found){TIER_SLOT, true, size};
    size = mapped_size(p);
    if (size > 0)
        return (Found){TIER_MAPPED, false, size};
    size = heaps_usable_size(p, thread_arena());
    Frame frame = frame_at(p);
    bool has_class = frame_starts(frame, FRAME_LARGE, p) && frame.size_class != 0;
    return (Found){size > 0 ? TIER_BLOCK : TIER_NONE, has_class, size};
}
