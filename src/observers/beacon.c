#include "observers/beacon.h"

#include <sys/auxv.h>

#include "core/registry.h"
#include "options/paths.h"
#include "page_heap/mapped.h"
#include "process/background.h"
#include "process/retention.h"

#define BEARING(name) .name = (const void *)&(name)

Beacon beacon = {.magic = "libmm-beacon\n",
                 .self = &beacon,
                 .version = BEACON_VERSION,
                 .layout = BEACON_LAYOUT,
                 .bearings = {BEARING(newest_heap), BEARING(arenas), BEARING(newest_thread),
                              BEARING(map_roots), BEARING(mapped_totals), BEARING(ledger),
                              BEARING(tally), BEARING(system_call_counts), BEARING(options),
                              BEARING(trim_threshold), BEARING(background_wake_up),
                              BEARING(size_classes), BEARING(profile_path), BEARING(recording_path),
                              BEARING(snapshot_path)}};

AT_START void beacon_start(const char *release) {
    beacon.release = release;
    beacon.refusal = getauxval(AT_SECURE)     ? REFUSAL_SET_ID
                     : !LIBC_HAS_CALL_STACKS  ? REFUSAL_MUSL
                     : recording_path.pattern ? REFUSAL_RECORDING
                                              : REFUSAL_NONE;
}
