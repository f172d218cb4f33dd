#include "checks/checks.h"

#include "checks/checker.h"
#include "checks/findings.h"
#include "checks/own_memory.h"
#include "checks/trap.h"

void checks_start(void) {
    if (options.leaks)
        own_memory_watch();
    if (options.check == CHECK_GUARD || options.check == CHECK_SAMPLE)
        trap_install();
}

bool checks_conclude(void) {
    size_t before = findings_count();
    if (options.check)
        checked_verify_all();
    return findings_count() > before;
}
