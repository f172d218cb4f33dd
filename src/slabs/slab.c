#include "slabs/slab.h"

#include "arenas/chunks.h"

static void point_frames_at(Window *window, const Slab *slab, size_t value) {
    size_t first = frame_index(slab->start);
    for (size_t frame = first; frame < first + slab_frames(slab); frame++) {
        STORE(window->tags[frame], NULL);
        STORE_RELEASE(window->slab_frames[frame], (uint8_t)value);
    }
}

static Span large_block(Arena *arena, size_t size, const Request *wanted) {
    /* A slot is cleared whole, where the core would leave clean pages alone. */
    Request request = {.size = size,
                       .alignment = wanted->alignment,
                       .dirty_size = wanted->zeroed ? (uint32_t)wanted->size : 0};
    char *start = arena_allocate(arena_heap(arena, size), &request, ROLE_SLAB);
    if (start && !window_ensure(start)) {
        arena_retire(block_of(start));
        start = NULL;
    }
    return (Span){start, start ? start + size : NULL};
}

Slab *slab_create(Arena *arena, size_t size_class, const Request *request, bool may_grow) {
    size_t size = class_size(size_class);
    Span span = size > LARGEST_SLOT ? large_block(arena, size, request)
                                    : frames_take(arena, class_frames(size_class),
                                                  size <= LARGEST_DENSE_SLOT, may_grow);
    if (!span.start)
        return NULL;
    Window *window = window_find(span.start);
    Slab *slab = (Slab *)window->slabs[frame_index(span.start)];
    slab->start = span.start;
    slab->bytes = (uint32_t)span_size(span);
    STORE(slab->slot_size, (uint32_t)size);
    slab->slots = (uint16_t)(slab->bytes / slab->slot_size);
    slab->size_class = (uint8_t)size_class;
    slab->vacated = slab->taken = slab->remote_seen = 0;
    slab->is_settled = slab->is_recut = false;
    STORE(slab->has_remote, false);
    STORE(slab->is_flagged, false);
    point_frames_at(window, slab, frame_index(span.start) + 1);
    return slab;
}

void slab_forget(Slab *slab) {
    point_frames_at(window_find(slab->start), slab, 0);
}

void slab_destroy(Slab *slab) {
    slab_forget(slab);
    if (slab_is_large(slab))
        arena_retire(block_of(slab->start));
    else
        frames_give(slab_span(slab));
}

void slab_claim(Slab *slab) {
    if (slab->vacated)
        frames_claim(slab_span(slab));
    slab->vacated = 0;
}

void slab_take(Slab *slab, Slot *slots, size_t count) {
    slab_claim(slab);
    slab->taken += count;
    Window *window = window_find(slab->start);
    EACH_WORD (grid, slab) {
        uint64_t *live_word = &window->live[grid.word];
        uint64_t available = grid.starts & ~LOAD(*live_word);
        char *base = slab_address(slab, grid.word, 1);
        for (; available; available &= available - 1) {
            slots[--count] = (Slot){base + lowest_bit(available) * GRANULE, live_word};
            if (count == 0)
                return;
        }
    }
}
