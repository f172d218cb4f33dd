#include "slabs/settle.h"

#include "arenas/chunks.h"
#include "slabs/remote.h"
#include "slabs/survivors.h"

/* The owner's thread may be waiting for the lock. */
#define SLABS_AT_ONCE 64

typedef struct Count {
    size_t live; /* bits, the remotely freed slots included */
    size_t remote;
    uint32_t pages; /* that hold something of the program's */
} Count;

static uint32_t pages_under(const Slab *slab, const char *start, const char *end) {
    const char *origin = align_down(slab->start, page_size);
    size_t first = (size_t)(start - origin) >> page_shift;
    size_t last = (size_t)(end - 1 - origin) >> page_shift;
    return (uint32_t)(((uint64_t)2 << last) - ((uint64_t)1 << first));
}

static uint32_t pages_of_word(const Slab *slab, size_t word, uint64_t bits, size_t size) {
    return pages_under(slab, slab_address(slab, word, bits),
                       slab_address(slab, word, bit_of(floor_log2(bits))) + size);
}

static Count count_slab(Window *window, const Slab *slab) {
    Count count = {0};
    EACH_WORD (grid, slab) {
        uint64_t live = LOAD_ACQUIRE(window->live[grid.word]);
        if (!live)
            continue;
        uint64_t freed =
            slab->has_remote ? __atomic_load_n(&window->remote[grid.word], __ATOMIC_SEQ_CST) : 0;
        count.live += count_bits(live);
        count.remote += freed ? count_bits(live & freed) : 0;
        if (live & ~freed)
            count.pages |= slab_is_large(slab)
                               ? 1
                               : pages_of_word(slab, grid.word, live & ~freed, slab->slot_size);
    }
    for (size_t word = word_index(slab->start); slab->survivors && word < slab_end_word(slab);
         word++) {
        for (uint64_t bits = window->recuts->survivor_starts[word]; bits; bits &= bits - 1) {
            const char *start = slab_address(slab, word, bits);
            count.pages |= pages_under(slab, start, start + survivor_size(window, start));
        }
    }
    return count;
}

static uint32_t whole_pages(const Slab *slab) {
    Span pages = {align_up(slab->start, page_size), align_down(slab_span(slab).end, page_size)};
    return pages.start < pages.end && !slab_is_large(slab)
               ? pages_under(slab, pages.start, pages.end)
               : 0;
}

void settle_slab(Owner *owner, Slab *slab) {
    Window *window = window_find(slab->start);
    if (slab->has_remote && !owner->has_thread)
        remote_collect(owner, slab);
    slab->is_settled = true;
    owner_retag(owner, slab);
    __atomic_store_n(&slab->is_flagged, false, __ATOMIC_SEQ_CST);
    /* Only a free that races with another of the same slot makes this matter. */
    bool is_in_doubt = slab->has_remote && LOAD_ACQUIRE(owner->bins[slab->size_class].is_busy);
    Count count = count_slab(window, slab);

    /* If every taken slot was seen live, none is in the bin, where it could be handed out. */
    bool is_known = count.live == slab->taken && !is_in_doubt;
    if (is_known && count.pages == 0) {
        EACH_WORD (grid, slab) {
            if (count.live > 0) {
                STORE_RELEASE(window->remote[grid.word], 0);
                STORE_RELEASE(window->live[grid.word], 0);
            }
        }
        owner_destroy(owner, slab);
        return;
    }
    uint32_t empty = whole_pages(slab) & ~count.pages & ~slab->vacated;
    if (is_known && empty) {
        frames_vacate(slab_span(slab), empty);
        slab->vacated |= empty;
    }
    size_t left = is_known ? 0 : count.pages ? count_bits(empty) * page_size : slab->bytes;
    owner->charge += left - slab->charge;
    slab->charge = (uint32_t)left;
    slab->remote_seen = (uint16_t)count.remote;
    owner_refile(owner, slab);
}

void settle_roll(Owner *owner, Roll roll, size_t wanted) {
    size_t gained = 0;
    for (size_t left = SIZE_MAX; left > 0 && gained < wanted && owner_lock(owner);
         owner_unlock(owner)) {
        List *list = owner_roll(owner, roll);
        left = min_size(left, list->count);
        for (size_t i = 0; i < SLABS_AT_ONCE && left > 0 && gained < wanted; i++, left--) {
            /* To the back, in case it has to stay. */
            Link *link = list->first;
            list_remove(list, link);
            list_append(list, link);
            size_t before = owner->charge;
            settle_slab(owner, enrolled_slab(link));
            gained += excess(before, owner->charge);
        }
    }
}
