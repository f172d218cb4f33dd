#include "slabs/recut.h"

#include <string.h>

#include "page_heap/records.h"

/* Less than one part in so many is not worth a record, nor slowing the survivors' frees. */
#define LEAST_AVAILABLE_SHARE 8

/* The slab is reviewed when one part in so many of a record's survivors has gone. */
#define SURVIVORS_SHARE 2

/* A free may still be reading an earlier record that has no survivors, so those stay too. */
#define MOST_UNUSED_RECORDS 3

/* Marks the slots of `slab` that lie under a live one of `earlier`, and counts the latter. */
static void mark_under(const Slab *slab, Slab *earlier, uint64_t *under) {
    size_t size = slab_slot_size(earlier);
    size_t live = 0;
    EACH_USED_SLOT (index, earlier) {
        SlotRange range = slab_slots_over(slab, index * size, (index + 1) * size);
        for (size_t i = range.first; i < range.end; i++)
            under[i / LINE] |= bit_of(i);
        live++;
    }
    earlier->live = (uint16_t)live;
    slab_review_after(earlier, live / SURVIVORS_SHARE);
}

/* `ring` is any record of the slab. A lease may be looking, so only what changes is written. */
static size_t cover(Slab *slab, Slab *ring) {
    uint64_t under[MOST_LINES];
    memset(under, 0, slab_lines(slab) * sizeof *under);
    size_t survivor_bytes = 0;
    Slab *earlier = ring;
    do {
        if (earlier != slab && earlier->live > 0) {
            mark_under(slab, earlier, under);
            survivor_bytes += earlier->live * slab_slot_size(earlier);
        }
    } while ((earlier = earlier->next) != ring);
    slab->covered = 0;
    for (size_t line = 0; line < slab_lines(slab); line++) {
        slab->covered += count_bits(under[line]);
        for (uint64_t wrong = slab_line(slab, line, SLOT_COVERED) ^ under[line]; wrong;
             wrong &= wrong - 1) {
            size_t i = line * LINE + lowest_bit(wrong);
            if (i < slab->slots)
                STORE_RELEASE(slab->states[i], under[line] & bit_of(i) ? SLOT_COVERED : SLOT_FREE);
        }
    }
    return survivor_bytes;
}

size_t recut_review(Slab *slab) {
    size_t survivor_bytes = 0;
    bool have_gone = false;
    EACH_EARLIER (earlier, slab) {
        size_t before = earlier->live;
        if (before > 0)
            slab_recount(earlier);
        have_gone |= earlier->live != before;
        survivor_bytes += earlier->live * slab_slot_size(earlier);
        slab_review_after(earlier, earlier->live / SURVIVORS_SHARE);
    }
    return have_gone ? cover(slab, slab) : survivor_bytes;
}

Slab *recut(Slab *old, size_t size_class) {
    Slab *known = NULL;
    size_t unused = 0;
    EACH_EARLIER (earlier, old) {
        known = earlier->size_class == size_class ? earlier : known;
        unused += earlier->live == 0;
    }
    Slab *slab = known || unused >= MOST_UNUSED_RECORDS
                     ? known
                     : slab_create(old->run, size_class, old->maker);
    if (!slab)
        return NULL;
    slab_recount(old);
    size_t survivor_bytes = cover(slab, old);
    slab_recount(slab);
    if (slab->available * slab_slot_size(slab) < slab_bytes(slab) / LEAST_AVAILABLE_SHARE) {
        if (!known)
            record_free_for(slab->maker, slab);
        return NULL;
    }
    if (!known) {
        slab->next = old->next;
        STORE_RELEASE(old->next, slab);
    }
    slab->live_bytes = (uint32_t)(slab->live * slab_slot_size(slab) + survivor_bytes);
    slab->vacated = old->vacated;
    return slab;
}
