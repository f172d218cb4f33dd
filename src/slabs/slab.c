#include "slabs/slab.h"

#include <string.h>

static size_t states_in(Run run, size_t size_class) {
    uint32_t bytes = (uint32_t)(run_frames(run) * FRAME_SIZE);
    return round_up(bytes / (uint32_t)class_size(size_class) + 1, STATES_AT_ONCE);
}

size_t slab_record_size(Run run, size_t size_class) {
    return sizeof(Slab) + states_in(run, size_class);
}

void slab_format(Slab *slab, Run run, size_t size_class) {
    uint32_t size = (uint32_t)class_size(size_class);
    size_t room = states_in(run, size_class);
    uint16_t slots = (uint16_t)((uint32_t)span_size(run.span) / size);
    memcpy(slab,
           &(Slab){.next = slab,
                   .version = (uint8_t)(slab->version + 1),
                   .run = run,
                   .slots = slots,
                   .available = slots,
                   .size_class = (uint8_t)size_class},
           sizeof *slab);
    uint64_t *words = (uint64_t *)slab->states;
    for (size_t i = 0; i < room / STATES_AT_ONCE; i++)
        STORE(words[i], EACH_BYTE(STATE_AVAILABLE));
    for (size_t i = slots; i < room; i++)
        STORE(slab->states[i], STATE_COVERED);
}

static void point_frames_at(const Slab *slab, Frame frame) {
    for (char *at = slab->run.span.start; at < slab->run.span.end; at += FRAME_SIZE) {
        MapEntry *entry = map_entry(at);
        STORE(entry->slab_start, (uint32_t)(uintptr_t)slab->run.span.start);
        STORE_RELEASE(entry->frame.word, frame.word);
    }
    if (!libc_is_single_threaded())
        FULL_FENCE();
}

void slab_publish(const Slab *slab) {
    Frame frame = {.slab.states = (uintptr_t)slab->states + slab->version % SLAB_VERSIONS};
    frame.size_class = slab->size_class;
    frame.kind = (slab->is_swept ? FRAME_SWEPT_SLAB : FRAME_SLAB) + slab->arena;
    point_frames_at(slab, frame);
}

void slab_withdraw(const Slab *slab) {
    point_frames_at(slab, (Frame){0});
}

/* The top bit of each byte that is 0. */
static uint64_t zero_bytes(uint64_t word) {
    return ~(((word & EACH_BYTE(0x7f)) + EACH_BYTE(0x7f)) | word) & EACH_BYTE(0x80);
}

static size_t count_bytes(uint64_t top_bits) {
    return EACH_BYTE(top_bits >> 7) >> 56;
}

static uint64_t taken_bytes(uint64_t states) {
    return zero_bytes(states & ~EACH_BYTE(STATE_COVERED)) ^ EACH_BYTE(0x80);
}

void slab_recount(Slab *slab) {
    size_t available = 0;
    size_t taken = 0;
    for (size_t first = 0; first < slab->slots; first += STATES_AT_ONCE) {
        uint64_t states = slab_states(slab, first);
        available += count_bytes(zero_bytes(states));
        taken += count_bytes(taken_bytes(states));
    }
    slab->available = (uint16_t)available;
    slab->taken = (uint16_t)taken;
}

static void claim_pages(Slab *slab, const Slot *slots, size_t count) {
    Span span = {slab->run.span.end, slab->run.span.start};
    for (const Slot *slot = slots; slot < slots + count; slot++) {
        span.start = slot->address < span.start ? slot->address : span.start;
        span.end = slot->address >= span.end ? slot->address + slab_slot_size(slab) : span.end;
    }
    uint32_t pages = count > 0 ? run_pages_under(slab->run, span) : 0;
    if (slab->vacated & pages)
        run_claim(slab->run, span);
    slab->vacated &= ~pages;
}

size_t slab_take(Slab *slab, Slot *end, size_t wanted, uint8_t mark) {
    wanted = min_size(wanted, slab->available);
    size_t size = slab_slot_size(slab);
    char *start = slab->run.span.start;
    size_t first = slab->cursor;
    size_t got = 0;
    do {
        uint64_t found = zero_bytes(slab_states(slab, first));
        for (; found && got < wanted; found &= found - 1, got++) {
            size_t index = first + lowest_bit(found) / 8;
            STORE(slab->states[index], mark);
            *--end = (Slot){start + index * size, &slab->states[index]};
        }
        if (!found)
            first = first + STATES_AT_ONCE < slab->slots ? first + STATES_AT_ONCE : 0;
    } while (got < wanted && first != slab->cursor);
    slab->cursor = (uint16_t)first;
    slab->available -= got;
    slab->taken += got;
    if (UNLIKELY(slab->vacated))
        claim_pages(slab, end, got);
    if (UNLIKELY(got < wanted))
        slab_recount(slab);
    return got;
}
