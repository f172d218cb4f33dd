#include "slabs/settle.h"

#include "arenas/chunks.h"
#include "slabs/remote.h"
#include "slabs/survivors.h"

/* The owner's thread may be waiting for the lock. */
#define SLABS_AT_ONCE 64

/* A slab's words of the bitmaps at one moment. */
typedef struct Copy {
    size_t words;
    uint64_t live[MOST_SLAB_WORDS];
    uint64_t kept[MOST_SLAB_WORDS]; /* less those that another thread has freed */
} Copy;

static uint32_t pages_under(const Slab *slab, const char *start, const char *end) {
    const char *origin = align_down(slab->start, page_size);
    size_t first = (size_t)(start - origin) >> page_shift;
    size_t last = (size_t)(end - 1 - origin) >> page_shift;
    return (uint32_t)(((uint64_t)2 << last) - ((uint64_t)1 << first));
}

static void copy_bitmaps(Copy *copy, const Window *window, const Slab *slab) {
    size_t first = word_index(slab->start);
    copy->words = slab_is_large(slab) ? 1 : slab_frames(slab) * FRAME_WORDS;
    for (size_t i = 0; i < copy->words; i++)
        copy->kept[i] = copy->live[i] = LOAD_ACQUIRE(window->live[first + i]);
    for (size_t i = 0; slab->has_remote && i < copy->words; i++)
        copy->kept[i] &= ~__atomic_load_n(&window->remote[first + i], __ATOMIC_SEQ_CST);
}

static size_t count_all(const uint64_t *words, size_t count) {
    size_t bits = 0;
    for (size_t i = 0; i < count; i++)
        bits += count_bits(words[i]);
    return bits;
}

/* Those that hold something of the program's. A slot reaches a page from a little before it. */
static uint32_t pages_in_use(const Window *window, const Slab *slab, const Copy *copy) {
    if (copy->words == 1) /* a large one */
        return copy->kept[0] != 0;
    size_t end = copy->words * WORD_BITS;
    size_t step = min_size(page_size / GRANULE, end);
    uint32_t pages = 0;
    for (size_t from = 0; from < end; from += step) {
        size_t to = min_size(from + step, end);
        if (bitmap_find(copy->kept, excess(from + 1, slab->slot_size / GRANULE), to, true) < to)
            pages |= pages_under(slab, slab->start + from * GRANULE, slab->start + to * GRANULE);
    }
    for (size_t word = word_index(slab->start); slab->survivors && word < slab_end_word(slab);
         word++) {
        for (uint64_t bits = window->recuts->survivor_starts[word]; bits; bits &= bits - 1) {
            const char *start = slab_address(slab, word, bits);
            pages |= pages_under(slab, start, start + survivor_size(window, start));
        }
    }
    return pages;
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
    if (slab->is_flagged)
        __atomic_store_n(&slab->is_flagged, false, __ATOMIC_SEQ_CST);
    /* Only a free that races with another of the same slot makes this matter. */
    bool is_in_doubt = slab->has_remote && LOAD_ACQUIRE(owner->bins[slab->size_class].is_busy);
    Copy copy;
    copy_bitmaps(&copy, window, slab);
    uint32_t pages = pages_in_use(window, slab, &copy);
    uint32_t empty = whole_pages(slab) & ~pages & ~slab->vacated;

    /* If every taken slot was seen live, none is in the bin, where it could be handed out. */
    size_t live = empty || !pages || slab->has_remote ? count_all(copy.live, copy.words) : 0;
    bool is_known = live == slab->taken && !is_in_doubt;
    if (is_known && pages == 0) {
        EACH_WORD (grid, slab) {
            if (live > 0) {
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
    size_t left = is_known ? 0 : pages ? count_bits(empty) * page_size : slab->bytes;
    owner->charge += left - slab->charge;
    slab->charge = (uint32_t)left;
    slab->remote_seen = slab->has_remote ? (uint16_t)(live - count_all(copy.kept, copy.words)) : 0;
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
