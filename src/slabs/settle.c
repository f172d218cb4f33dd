#include "slabs/settle.h"

#include "arenas/chunks.h"
#include "slabs/remote.h"
#include "slabs/survivors.h"

/* The owner's thread may be waiting for the lock. */
#define SLABS_AT_ONCE 64

/* What the bitmaps said of a slab, with each word read once. */
typedef struct Census {
    size_t live;
    size_t freed_remotely; /* of those */
    uint32_t pages;        /* that hold something of the program's */
} Census;

static uint32_t pages_under(const Slab *slab, const char *start, const char *end) {
    const char *origin = align_down(slab->start, page_size);
    size_t first = (size_t)(start - origin) >> page_shift;
    size_t last = (size_t)(end - 1 - origin) >> page_shift;
    return (uint32_t)(((uint64_t)2 << last) - ((uint64_t)1 << first));
}

static uint32_t pages_of_survivors(const Window *window, const Slab *slab) {
    uint32_t pages = 0;
    for (size_t word = word_index(slab->start); word < slab_end_word(slab); word++) {
        for (uint64_t bits = window->recuts->survivor_starts[word]; bits; bits &= bits - 1) {
            const char *start = slab_address(slab, word, bits);
            pages |= pages_under(slab, start, start + survivor_size(window, start));
        }
    }
    return pages;
}

static Census take_census(const Window *window, const Slab *slab) {
    Census census = {.pages = slab->survivors ? pages_of_survivors(window, slab) : 0};
    EACH_WORD (grid, slab) {
        uint64_t kept = LOAD_ACQUIRE(window->live[grid.word]);
        if (!kept)
            continue;
        census.live += count_bits(kept);
        if (slab->has_remote) {
            uint64_t freed = kept & __atomic_load_n(&window->remote[grid.word], __ATOMIC_SEQ_CST);
            census.freed_remotely += count_bits(freed);
            kept &= ~freed;
        }
        if (kept) {
            /* The slots of one word start on one page. A large slab counts as one. */
            const char *last = slab_address(slab, grid.word, bit_of(floor_log2(kept)));
            census.pages |=
                slab_is_large(slab) ? 1 : pages_under(slab, last, last + slab->slot_size);
        }
    }
    return census;
}

static uint32_t whole_pages(const Slab *slab) {
    Span pages = {align_up(slab->start, page_size), align_down(slab_span(slab).end, page_size)};
    return pages.start < pages.end && !slab_is_large(slab)
               ? pages_under(slab, pages.start, pages.end)
               : 0;
}

bool settle_finds_nothing(const Slab *slab) {
    if (slab->has_remote || slab_is_large(slab) || page_size > FRAME_SIZE)
        return false;
    const uint64_t *live = window_find(slab->start)->live;
    size_t page_words = page_size / GRANULE / WORD_BITS;
    uint32_t vacated = slab->vacated;
    for (size_t word = word_index(slab->start); word < slab_end_word(slab); vacated >>= 1) {
        uint64_t starts = vacated & 1;
        for (size_t end = word + page_words; word < end; word++)
            starts |= LOAD_ACQUIRE(live[word]);
        if (!starts)
            return false;
    }
    return true;
}

static void set_charge(Owner *owner, Slab *slab, size_t charge) {
    owner->charge += charge - slab->charge;
    slab->charge = (uint32_t)charge;
    owner_refile(owner, slab);
}

void settle_slab(Owner *owner, Slab *slab) {
    Window *window = window_find(slab->start);
    if (slab->has_remote && !owner->has_thread)
        remote_collect(owner, slab);
    slab->is_settled = true;
    owner_retag(owner, slab);
    if (slab->is_flagged)
        __atomic_store_n(&slab->is_flagged, false, __ATOMIC_SEQ_CST);
    if (settle_finds_nothing(slab)) {
        set_charge(owner, slab, 0);
        return;
    }
    /* Only a free that races with another of the same slot makes this matter. */
    bool is_in_doubt = slab->has_remote && LOAD_ACQUIRE(owner->bins[slab->size_class].is_busy);
    Census census = take_census(window, slab);
    uint32_t pages = census.pages;
    uint32_t empty = whole_pages(slab) & ~pages & ~slab->vacated;

    /* If every taken slot was seen live, none is in the bin, where it could be handed out. */
    bool is_known = census.live == slab->taken && !is_in_doubt;
    if (is_known && pages == 0) {
        EACH_WORD (grid, slab) {
            if (census.live > 0) {
                STORE_RELEASE(window->remote[grid.word], 0);
                STORE_RELEASE(window->live[grid.word], 0);
            }
        }
        owner_destroy(owner, slab);
        return;
    }
    if (is_known && empty) {
        frames_vacate(slab_span(slab), empty);
        slab->vacated |= empty;
    }
    slab->remote_seen = (uint16_t)census.freed_remotely;
    set_charge(owner, slab, is_known ? 0 : pages ? count_bits(empty) * page_size : slab->bytes);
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
