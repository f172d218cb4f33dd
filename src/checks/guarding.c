#include "checks/guarding.h"

#include <sys/auxv.h>

#include "checks/guards.h"
#include "io/module.h"
#include "traces/generation.h"

/* The gaps between samples are random, up to this. */
#define LONGEST_GAP 18000

/* A guarded page costs a fault and two system calls: as much as 30 blocks with red zones. In the
 * mixed mode, a process guards every block until it has spent about a second so. */
#define FIRST_PAGES ((size_t)200000)

/* Then the guards may add about as much time again as the red zones take. They go to the first
 * blocks from each call stack, since bugs hide in code that seldom runs, and to a few of the rest.
 */
#define BLOCKS_FOR_A_PAGE 32
#define FIRST_OF_A_STACK 4
#define ONE_IN 128

/* A larger block is seldom touched all over, and a far larger one would take page tables. */
#define MOST_PAGES_CHARGED 64
#define LARGEST_MIXED (64 * MIB)

bool guarding_samples(void) {
    static THREAD_LOCAL uint64_t random;
    if (locals.to_skip.calls > 0) {
        locals.to_skip.calls--;
        return false;
    }
    bool is_first = random == 0;
    if (is_first)
        random = *(const uint64_t *)getauxval(AT_RANDOM) % UINT32_MAX ^ (uintptr_t)&random;
    random = random * 6364136223846793005ULL + 1442695040888963407ULL + 2 * (uint64_t)generation;
    locals.to_skip.calls = (random >> 32) * LONGEST_GAP >> 32;
    return !is_first;
}

/* It counts and does not time, so that a run can be repeated. Threads may lose a count. */
static bool is_cheap(size_t size, const Origin *origin) {
    static size_t blocks;
    static size_t pages;
    size_t spent = LOAD(pages);
    STORE(blocks, LOAD(blocks) + 1);
    size_t earlier = LOAD(origin->blocks);
    bool is_early = spent < FIRST_PAGES && guards_are_plenty();
    bool is_telling = earlier < FIRST_OF_A_STACK || earlier % ONE_IN == 0;
    bool is_earned = spent < FIRST_PAGES + LOAD(blocks) / BLOCKS_FOR_A_PAGE;
    if (size > LARGEST_MIXED || !(is_early || (is_telling && is_earned)))
        return false;
    STORE(pages, spent + min_size((size >> page_shift) + 1, MOST_PAGES_CHARGED));
    return true;
}

bool guarding_chooses(size_t size, const Origin *origin) {
    return options_guard_every_block() || (options.check == CHECK_MIXED && is_cheap(size, origin));
}

/* No type is aligned more than its size implies. But the loader's records end in a name. */
size_t guarding_alignment(const Request *request, const Trace *trace) {
    bool is_exact =
        options.check == CHECK_EXACT && !request->is_aligned && !module_is_loader(trace->caller);
    return is_exact ? (size_t)1 << __builtin_ctzll(request->size | GRANULE) : request->alignment;
}
