/* libFuzzer on sequences of operations. The first byte picks the heap: a private or a fixed one,
 * which has to follow the oracle, or the process heap. Every four bytes after it are one step. */
#include <stdlib.h>
#include <string.h>

#include "process/retention.h"
#include "support/oracle.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static size_t size_of(const uint8_t *step) {
    return 1 + ((size_t)step[2] << step[3] % 11);
}

static void fuzz_private_heap(const uint8_t *data, size_t size) {
    static Oracle oracle;
    static char buffer[1 << 16];
    unsigned flags = data[0] & 16 ? MM_ANY_FIT | (data[0] & MM_ZERO_FILL) : data[0] % 4;
    bool can_grow = data[0] & 4;
    mm_heap *heap = can_grow ? mm_heap_create(flags)
                             : mm_heap_create_in(buffer + data[0], sizeof buffer - data[0], flags);
    /* The oracle does not know when the end of a heap comes down. */
    retention_set_trim_threshold(NEVER_TRIM);
    oracle_start(&oracle, heap, flags, can_grow);
    for (const uint8_t *step = data + 1; step + 4 <= data + size; step += 4)
        oracle_step(&oracle, step[0], step[1], size_of(step));
    oracle_compare(&oracle);
    mm_heap_destroy(heap);
    retention_set_trim_threshold(NO_TRIM_THRESHOLD);
}

/* A step works on a whole group of blocks, so that short inputs reach full and sparse slabs. */
enum { GROUPS = 8, GROUP = 2048 };

static size_t *groups[GROUPS][GROUP];

static void verify(const size_t *block) {
    if (block && (!mm_owns(block) || ((const char *)block)[*block - 1] != (char)*block))
        abort();
}

static void change(size_t **block, unsigned how, size_t size) {
    verify(*block);
    if (how > 0) {
        mm_free(*block);
        if (mm_owns(*block))
            abort();
        *block = NULL;
    }
    if (how > 1)
        return;
    *block = how == 0 ? mm_realloc(*block, size) : mm_calloc(1, size);
    if (!*block || (how == 1 && **block != 0))
        abort();
    **block = size;
    ((char *)*block)[size - 1] = (char)size;
}

static void fuzz_process_heap(const uint8_t *data, size_t size) {
    for (const uint8_t *step = data + 1; step + 4 <= data + size && step < data + 100; step += 4) {
        size_t bytes = sizeof(size_t) + size_of(step);
        size_t spared = 2 + step[1] / 4;
        for (size_t i = 0; i < GROUP && i * bytes < (1 << 20); i++)
            if (i % spared != 0)
                change(&groups[step[0] % GROUPS][i], step[1] % 4, bytes);
        if (step[0] >= 248)
            mm_trim();
    }
    if (mm_heap_check(mm_process_heap()) != 0)
        abort();
    for (size_t i = 0; i < (size_t)GROUPS * GROUP; i++)
        if (groups[i / GROUP][i % GROUP])
            change(&groups[i / GROUP][i % GROUP], 2, 0);
    mm_stats stats;
    mm_trim();
    if (mm_get_stats(&stats, sizeof stats) == 0 || stats.mapped_bytes != 0)
        abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size > 0)
        (data[0] % 16 == 15 ? fuzz_process_heap : fuzz_private_heap)(data, size);
    return 0;
}
