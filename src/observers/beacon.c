#include "observers/beacon.h"

#include <sys/auxv.h>

#include "core/registry.h"
#include "observers/tally.h"
#include "options/paths.h"
#include "page_heap/mapped.h"
#include "threads/thread.h"

/* The tools take these for granted, so a change needs a new version. */
_Static_assert(sizeof(Lease) == 64 && offsetof(Lease, size) == 8 && offsetof(Lease, batch) == 12,
               "leases");
_Static_assert(sizeof(Bin) == 16 && offsetof(Bin, count) == 4, "bins");
_Static_assert(LAZY == 3 && SYSTEM_CALLS == 5, "counts");
_Static_assert(PRIVATE_HEAP_ID == 0xffff && HEAP_FOR_RECORDS == 32, "heaps");
_Static_assert(sizeof(MapEntry) == 16 && FRAME_MAPPED == 2 && FRAME_SIZE == 16384 &&
                   MAP_FANOUT == 2048 && MAP_ROOTS == 4096,
               "the address map");

Beacon beacon = {.magic = "libmm-beacon\n",
                 .self = &beacon,
                 .version = BEACON_VERSION,
                 .bearings = {
                     .newest_heap = (const void *)&newest_heap,
                     .arenas = (const void *)arenas,
                     .newest_thread = (const void *)&newest_thread,
                     .map_roots = (const void *)map_roots,
                     .mapped_bytes = &mapped_totals.bytes,
                     .mapped_blocks = &mapped_totals.blocks,
                     .ledger_totals = ledger.totals,
                     .peak_bytes = &ledger.peak_use,
                     .system_calls = system_call_counts,
                     .heap_id = offsetof(Heap, id),
                     .heap_older = offsetof(Heap, older),
                     .heap_regions = offsetof(Heap, regions),
                     .heap_live_bytes = offsetof(Heap, counts.live_bytes),
                     .heap_live_blocks = offsetof(Heap, counts.live_blocks),
                     .heap_idle_bytes = offsetof(Heap, counts.pages.bytes[PAGE_IDLE]),
                     .heap_lazy_bytes = offsetof(Heap, counts.pages.bytes[PAGE_LAZY]),
                     .region_blocks = offsetof(Region, blocks),
                     .region_next = offsetof(Region, next),
                     .arena_bytes = offsetof(Arena, used_bytes),
                     .arena_blocks = offsetof(Arena, used_slots),
                     .thread_older = offsetof(Thread, older),
                     .thread_balance = offsetof(Thread, cache.balance),
                     .thread_leases = offsetof(Thread, cache.leases),
                     .thread_bins = offsetof(Thread, cache.bins.of_class),
                     .lease_count = SLOT_CLASSES,
                     .bin_count = CLASS_COUNT,
                     .header_size = HEADER_SIZE,
                     .heap_flags = offsetof(Heap, flags),
                 }};

AT_START void beacon_start(void) {
    beacon.refusal = getauxval(AT_SECURE)     ? REFUSAL_SET_ID
                     : !LIBC_HAS_CALL_STACKS  ? REFUSAL_MUSL
                     : recording_path.pattern ? REFUSAL_RECORDING
                                              : REFUSAL_NONE;
    if (tally_is_kept())
        beacon.bearings.peak_bytes = &tally.peak;
}
