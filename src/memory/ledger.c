#include "memory/ledger.h"

Ledger ledger;
THREAD_LOCAL bool ledger_has_changed;

void ledger_change(Item item, size_t from, size_t to) {
    if (libc_is_single_threaded())
        ledger.totals[item] += to - from;
    else
        __atomic_add_fetch(&ledger.totals[item], to - from, __ATOMIC_SEQ_CST);
    if (item >= USED_SLOTS && (ptrdiff_t)(to - from) > 0) {
        raise_to(&ledger.peak_use, ledger_used());
        raise_to(&ledger.peak_any_use, ledger_used_by_any());
    }
    ledger_has_changed = true;
}
