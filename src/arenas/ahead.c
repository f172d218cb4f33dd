#include "arenas/ahead.h"

#include "memory/address_map.h"
#include "memory/kernel.h"
#include "memory/ledger.h"

/* Where there are no huge pages, faulting in a little ahead saves most of the faults' cost. */
#define POPULATED_SHARE 16
#define LEAST_POPULATED (64 * KIB)
#define MOST_POPULATED (256 * KIB)

/* A program that trims may do so after each small job, and discard what was populated ahead. */
#define FRAMES_AFTER_TRIM (4 * MIB / FRAME_SIZE)

static size_t frames_before_populating;

/* Under mlockall, an ordinary user's limit counts every unused frame. So while a process that has
 * locked its memory is smaller than that limit, it gets chunks only for the slots on which
 * a header would waste more. */
#define USUAL_LOCK_LIMIT (8 * MIB)

#define TINY_SLOT 64

static bool is_memory_locked;

size_t ahead_populated_frames(size_t pool_bytes, size_t taken) {
    size_t ample = min_size(pool_bytes / POPULATED_SHARE, MOST_POPULATED);
    size_t waiting = LOAD(frames_before_populating);
    if (waiting > 0)
        STORE(frames_before_populating, excess(waiting, taken));
    bool populates = waiting == 0 && ample >= LEAST_POPULATED && ledger_allows_reserves();
    return populates ? ample / FRAME_SIZE : 0;
}

void ahead_note_trim(void) {
    STORE(frames_before_populating, FRAMES_AFTER_TRIM);
}

/* The kernel refuses to release a locked page. */
void ahead_test_for_locking(char *unused_page) {
    if (ledger_total(DIRTY) < USUAL_LOCK_LIMIT && options.huge_pages != HUGE_PAGES_ALL &&
        !kernel_release((Span){unused_page, unused_page + page_size}))
        STORE(is_memory_locked, true);
}

bool ahead_allows_chunk(size_t slot_size) {
    return slot_size <= TINY_SLOT || !LOAD(is_memory_locked) ||
           ledger_total(DIRTY) > USUAL_LOCK_LIMIT / 8 * 7;
}
