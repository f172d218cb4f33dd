#include "threads/bins.h"

#include <string.h>

#include "page_heap/records.h"
#include "slabs/slots.h"

/* A block in a bin serves no other size, and the kernel cannot take it. So each miss buys little
 * room, and a program that spends its time elsewhere gets none. */
#define FIRST_BYTES_FOR_A_MISS 16
#define BYTES_FOR_A_MISS 128
#define MOST_MISSES_FOR_A_BLOCK 2048

#define MOST_ROOM 2047

size_t bins_limit;

static void flush_down_to(Bins *bins, size_t size_class, size_t count) {
    for (Bin *bin = &bins->of_class[size_class]; bin->count > count;) {
        void *p = bin_pop(bin).address;
        Fault fault = size_class >= SLOT_CLASSES ? heaps_free(p, 0, FRAME_TAKEN_OUT)
                      : slot_free(p, SLOT_TAKEN_OUT, &(Balance){0}) ? FAULT_NONE
                                                                    : FAULT_FREED;
        if (UNLIKELY(fault != FAULT_NONE))
            fault_defer(fault, p);
    }
}

static void set_room(Bins *bins, size_t size_class, size_t room) {
    Bin *bin = &bins->of_class[size_class];
    flush_down_to(bins, size_class, room);
    bins->room_bytes += (room - bin->room) * bin->size;
    bin->room = (uint16_t)room;
}

static bool lengthen(Bin *bin) {
    Binned *old = bin->blocks;
    if (old && record_size(old) / sizeof *old > bin->room)
        return true;
    Binned *longer = record_allocate((2U * bin->room + 1) * sizeof *old);
    if (!longer)
        return false;
    bin->blocks = old ? memcpy(longer, old, bin->count * sizeof *old) : longer;
    if (old)
        record_free(old);
    return true;
}

/* At the limit, all the bins give up half. Those that are in use earn it again. */
static void widen(Bins *bins, size_t size_class) {
    Bin *bin = &bins->of_class[size_class];
    size_t size = class_size(size_class);
    size_t limit = LOAD(bins_limit);
    if (bins->room_bytes + size > limit && bin->room * size < bins->room_bytes / 2 && size <= limit)
        for (size_t other = 0; other < CLASS_COUNT; other++)
            set_room(bins, other, bins->of_class[other].room / 2);
    STORE(bin->size, (uint32_t)size);
    if (bins->room_bytes + size <= limit && bin->room < MOST_ROOM && lengthen(bin))
        set_room(bins, size_class, bin->room + 1U);
}

bool bins_note_misses(Bins *bins, size_t size_class, size_t count) {
    count = min_size(count, bins->history[size_class].refused);
    bins->history[size_class].refused -= count;
    size_t bought = bins->of_class[size_class].room > 0 ? BYTES_FOR_A_MISS : FIRST_BYTES_FOR_A_MISS;
    size_t price = min_size(class_size(size_class) / bought, MOST_MISSES_FOR_A_BLOCK);
    if ((bins->history[size_class].missed += count) < price)
        return false;
    bins->history[size_class].missed = 0;
    widen(bins, size_class);
    return true;
}

void bins_flush(Bins *bins) {
    for (size_t size_class = 0; size_class < CLASS_COUNT && bins->room_bytes > 0; size_class++)
        flush_down_to(bins, size_class, 0);
}

void bins_reset(Bins *bins) {
    for (size_t size_class = 0; size_class < CLASS_COUNT; size_class++) {
        Bin *bin = &bins->of_class[size_class];
        if (bin->blocks) {
            set_room(bins, size_class, 0);
            record_free(bin->blocks);
            bin->blocks = NULL;
        }
    }
    memset(bins->history, 0, sizeof bins->history);
}
