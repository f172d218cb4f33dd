#include "slabs/slab.h"

#include <string.h>

#include "page_heap/records.h"

/* Of a slab that was made for another class: one part in so many. */
#define TOLERATED_WASTE 4

static size_t slots_in(Run run, size_t size_class) {
    return (uint32_t)span_size(run.span) / (uint32_t)class_size(size_class);
}

static size_t record_size_for(size_t slots) {
    return sizeof(Slab) + (slots + LINE - 1) / LINE * (LINE + sizeof(uint64_t));
}

/* The record is all zeros. */
static Slab *format(Slab *slab, Run run, size_t size_class, size_t maker) {
    size_t size = class_size(size_class);
    size_t slots = slots_in(run, size_class);
    slab->maker = (uint8_t)maker;
    slab->run = run;
    slab->reciprocal = UINT64_MAX / size + 1;
    slab->of_a_free = balance_of_freeing(size);
    slab->slots = slab->available = (uint16_t)slots;
    slab->size_class = (uint8_t)size_class;
    slab->next = slab;
    memset(slab->states + slots, SLOT_COVERED, slab_lines(slab) * LINE - slots);
    return slab;
}

Slab *slab_create(Run run, size_t size_class, size_t arena) {
    Slab *slab = record_allocate_for(arena, record_size_for(slots_in(run, size_class)));
    return slab ? format(slab, run, size_class, arena) : NULL;
}

bool slab_can_serve(const Slab *slab, size_t size_class) {
    size_t slots = slots_in(slab->run, size_class);
    return slab->next == slab && !slab->vacated && record_size_for(slots) <= record_size(slab) &&
           slots * class_size(size_class) >= slab_bytes(slab) - slab_bytes(slab) / TOLERATED_WASTE;
}

Slab *slab_reformat(Slab *slab, size_t size_class) {
    Run run = slab->run;
    size_t maker = slab->maker;
    return format(memset(slab, 0, record_size(slab)), run, size_class, maker);
}

void slab_destroy(Slab *slab) {
    run_give(slab->run);
    for (Slab *earlier = slab->next, *next; earlier != slab; earlier = next) {
        next = earlier->next;
        record_free_for(earlier->maker, earlier);
    }
    record_free_for(slab->maker, slab);
}

static void point_frames(Span frames, Frame frame, size_t arena) {
    for (char *at = frames.start; at < frames.end; at += FRAME_SIZE) {
        MapEntry *entry = map_entry(at);
        STORE(entry->slab_arena, (uint8_t)arena);
        STORE_RELEASE(entry->frame.word, frame.word);
    }
}

void slab_publish(const Slab *slab, size_t arena) {
    point_frames(slab->run.span, (Frame){(uintptr_t)slab + FRAME_SLAB}, arena + 1);
}

void slab_withdraw(const Slab *slab) {
    point_frames(slab->run.span, (Frame){0}, 0);
}

size_t slab_recount(Slab *slab) {
    size_t free = 0;
    size_t leased = 0;
    for (size_t line = 0; line < slab_lines(slab); line++) {
        uint64_t bits = slab_line(slab, line, SLOT_FREE);
        free += count_bits(bits);
        if (UNLIKELY(slab_leased(slab, line)))
            leased += count_bits(bits & slab_leased(slab, line));
    }
    slab->live = (uint16_t)excess(slab->slots - slab->covered, free);
    slab->available = (uint16_t)(free - leased);
    return leased;
}
