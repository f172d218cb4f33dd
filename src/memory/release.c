#include "memory/release.h"

#include "base/lock.h"
#include "memory/huge_pages.h"

/* One locked page makes the kernel refuse a whole run, which is then halved down to this size. */
#define LOCKED_GRAIN (32 * KIB)

#define EFFORT_OF_A_CALL 8
#define EFFORT_OF_A_HUGE_PAGE 64
#define EFFORT_OF_A_SPLIT 512

void release_reserve(Release *release, PageMap *map, HugePage *huge, PageState wanted) {
    *release = (Release){.start = huge_span(map, huge).start, .wanted = wanted};
    if (huge->counts[PAGE_USED] > 0) {
        /* The kernel does not split a huge page that a child shares, and does not say so. */
        huge->may_be_unsplit |= huge->is_unsplit && locks_have_seen_a_fork();
        if (huge->is_unsplit || huge->may_be_unsplit)
            release->page_to_split = page_map_first_used(map, huge);
        release->to_withdraw = huge_pages_withdraw_later(map, huge);
    }
    release->is_whole = huge->is_unsplit && huge->counts[PAGE_USED] == 0;
    huge->is_unsplit = release->is_whole && wanted == PAGE_LAZY;
    for (size_t word = 0; word < COUNT_OF(release->reserved); word++)
        release->reserved[word] = huge->pages[PAGE_IDLE][word] |
                                  (wanted == PAGE_CLEAN ? huge->pages[PAGE_LAZY][word] : 0);
    page_map_set(map, huge, release->reserved, PAGE_RESERVED);
}

static void release_run(Release *release, size_t from, size_t to) {
    Span pages = {release->start + (from << page_shift), release->start + (to << page_shift)};
    PageState outcome = release->wanted == PAGE_LAZY && kernel_release_lazily(pages) ? PAGE_LAZY
                        : kernel_release(pages)                                      ? PAGE_CLEAN
                                                                                     : PAGE_USED;
    release->effort += EFFORT_OF_A_CALL + (release->is_whole ? EFFORT_OF_A_HUGE_PAGE : to - from);
    if (outcome == PAGE_USED && span_size(pages) > max_size(LOCKED_GRAIN, page_size)) {
        release_run(release, from, from + (to - from) / 2);
        release_run(release, from + (to - from) / 2, to);
        return;
    }
    /* Locked pages stay. They count as used, or every free would try them again. */
    bitmap_set(release->outcomes[outcome], from, to);
    release->bytes += outcome == PAGE_USED ? 0 : span_size(pages);
}

void release_carry_out(Release *release) {
    if (release->to_withdraw.start)
        kernel_advise_huge(release->to_withdraw, false);
    if (release->page_to_split) {
        kernel_split_huge(release->page_to_split);
        release->effort += EFFORT_OF_A_SPLIT;
    }
    size_t end = pages_per_huge_page();
    for (size_t from, to = 0; (from = bitmap_find(release->reserved, to, end, true)) < end;) {
        to = bitmap_find(release->reserved, from, end, false);
        release_run(release, from, to);
    }
}

/* A page of the address map describes two huge pages. No chunk reaches into two that are unused. */
static void release_description(const PageMap *map, const char *address) {
    char *start = align_down(address, 2 * HUGE_PAGE_SIZE);
    Span pair = {start, start + 2 * HUGE_PAGE_SIZE};
    if (pair.start >= map->mapped.start && pair.end <= map->mapped.end &&
        huge_page_at(map, start)[0].counts[PAGE_CLEAN] == pages_per_huge_page() &&
        huge_page_at(map, start)[1].counts[PAGE_CLEAN] == pages_per_huge_page())
        map_release(pair);
}

void release_settle(const Release *release, PageMap *map) {
    HugePage *huge = huge_page_at(map, release->start);
    for (PageState state = 0; state < PAGE_STATES; state++)
        page_map_settle(map, huge, release->outcomes[state], state);
    huge->may_be_unsplit &= huge->counts[PAGE_CLEAN] < pages_per_huge_page();
    release_description(map, release->start);
}
