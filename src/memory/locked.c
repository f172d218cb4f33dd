#include "memory/locked.h"

#include "memory/kernel.h"
#include "memory/ledger.h"

/* What an ordinary user may lock. A small program under mlockall has to fit. */
#define USUAL_LOCK_LIMIT (8 * MIB)

static bool is_locked;

/* The kernel refuses to release a locked page. */
void locked_probe(char *clean_page, size_t dirty_bytes) {
    if (dirty_bytes < USUAL_LOCK_LIMIT)
        STORE(is_locked, !kernel_release((Span){clean_page, clean_page + page_size}));
}

bool locked_memory_is_scarce(void) {
    return UNLIKELY(LOAD(is_locked)) && ledger_used() < USUAL_LOCK_LIMIT;
}
