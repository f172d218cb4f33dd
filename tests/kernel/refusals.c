/* Runs one workload again and again, with each of its system calls refused in turn. */
#include <sys/wait.h>

#include "kernel/wrap.h"
#include "scenarios/scenario.h"

enum { BLOCKS = 400, NOTHING_WAS_REFUSED = 3 };

typedef struct Held {
    char *p;
    size_t size;
} Held;

static Held held[BLOCKS];
static size_t failures;

static size_t marked_part(size_t size) {
    return size < 64 * KIB ? size : 64 * KIB;
}

static void replace(mm_heap *heap, size_t i, size_t size) {
    Held *block = &held[i];
    CHECK(is_filled(block->p, marked_part(block->size), (int)i));
    errno = 0;
    char *p = block->p ? mm_heap_realloc(heap, block->p, size) : mm_heap_calloc(heap, 1, size);
    if (!p && size > 0) {
        CHECK(errno == ENOMEM);
        failures++;
        return;
    }
    size_t kept = marked_part(block->size < size ? block->size : size);
    CHECK(errno == 0 &&
          (block->p ? is_filled(p, kept, (int)i) : is_filled(p, marked_part(size), 0)));
    *block = (Held){p ? memset(p, (int)i, marked_part(size)) : NULL, size};
}

static void *exercise(void *heap) {
    static const size_t huge_sizes[] = {33 * MIB, 70 * MIB, 40 * MIB, 0};
    Random random = random_seeded(1);
    for (size_t round = 0; round < COUNT_OF(huge_sizes); round++) {
        replace(heap, 0, huge_sizes[round]);
        for (size_t i = 1; i < BLOCKS; i++)
            replace(heap, i,
                    (round == 1 && i % 2) || round == 3 ? 0
                                                        : random_size(&random, 64, i % 3 ? 2 : 11));
        if (round % 2)
            mm_trim();
    }
    CHECK(mm_heap_check(heap) == 0);
    return NULL;
}

typedef struct Refusal {
    size_t nth;
    bool later_too;
} Refusal;

static void run_workload(void *argument) {
    const Refusal *refusal = argument;
    refuse_call(refusal->nth, refusal->later_too);
    exercise(mm_process_heap());
    pthread_t thread;
    if (pthread_create(&thread, NULL, exercise, mm_process_heap()) == 0)
        CHECK(pthread_join(thread, NULL) == 0);
    mm_heap *heap = mm_heap_create(0);
    if (heap)
        exercise(heap);
    mm_heap_destroy(heap);

    /* One refusal can always be got round, and none does lasting harm. */
    CHECK(refusal->later_too || failures == 0);
    refuse_call(0, false);
    failures = 0;
    exercise(mm_process_heap());
    CHECK(failures == 0);
    _exit(calls_refused() > 0 ? 0 : NOTHING_WAS_REFUSED);
}

UNLISTED_SCENARIO(each_system_call_is_refused_in_turn) {
    size_t nth = 1;
    for (bool done = false; !done; nth++) {
        for (int later_too = 0; later_too <= 1; later_too++) {
            Outcome outcome = in_child(run_workload, &(Refusal){nth, later_too});
            done = WIFEXITED(outcome.status) && WEXITSTATUS(outcome.status) == NOTHING_WAS_REFUSED;
            if (!done && (outcome.status != 0 || *outcome.errors)) {
                dprintf(STDERR_FILENO, "call %zu%s: status %#x\n", nth, later_too ? "+" : "",
                        outcome.status);
                fail(__FILE__, __LINE__, outcome.errors);
            }
        }
    }
    CHECK(nth > 50);
    printf("%zu calls refused in turn\n", nth - 2);
}
