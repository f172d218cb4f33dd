#include <alloca.h>
#include <criterion/criterion.h>
#include <dlfcn.h>
#include <execinfo.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#include "support/random.h"
#include "traces/plain_frames.h"

#if HAS_PLAIN_FRAMES

#define CAPACITY 128

typedef struct Walk {
    Random random;
    size_t steps_left;
    size_t capacity;
    size_t agreed;
    size_t declined;
} Walk;

static void descend(Walk *walk);

/* Keeps the memory, and makes the call before it no jump. */
static ALWAYS_INLINE void keep(const void *p) {
    __asm__ volatile("" : : "r"(p) : "memory");
}

static NOINLINE void compare_with_backtrace(Walk *walk) {
    void *ours[CAPACITY];
    void *glibcs[CAPACITY];
    Unwound found = plain_frames_unwind(ours, walk->capacity);
    size_t count = found.count;
    size_t expected = (size_t)backtrace(glibcs, (int)walk->capacity);
    walk->declined += !found.is_whole;
    /* The first frames are the two calls above. */
    walk->agreed +=
        count == expected && memcmp(ours + 1, glibcs + 1, (count - 1) * sizeof *ours) == 0;
}

static NOINLINE void small_frame(Walk *walk) {
    descend(walk);
    keep(walk);
}

static NOINLINE void large_frame(Walk *walk) {
    char buffer[70000];
    descend(walk);
    keep(buffer);
}

static NOINLINE void frame_of_any_size(Walk *walk) {
    void *buffer = alloca(random_between(&walk->random, 1, 3000));
    descend(walk);
    keep(buffer);
}

static NOINLINE void frame_with_many_registers(Walk *walk) {
    uint64_t a = random_below(&walk->random, 99), b = random_below(&walk->random, 99);
    uint64_t c = random_below(&walk->random, 99), d = random_below(&walk->random, 99);
    uint64_t e = random_below(&walk->random, 99), f = random_below(&walk->random, 99);
    descend(walk);
    __asm__ volatile("" : : "r"(a), "r"(b), "r"(c), "r"(d), "r"(e), "r"(f));
}

static int descend_in_comparison(const void *one, const void *other, void *walk) {
    descend(walk);
    return one < other;
}

static NOINLINE void frames_of_libc(Walk *walk) {
    int pair[2] = {0};
    qsort_r(pair, COUNT_OF(pair), sizeof *pair, descend_in_comparison, walk);
}

static void descend(Walk *walk) {
    static void (*const kinds[])(Walk *) = {small_frame, large_frame, frame_of_any_size,
                                            frame_with_many_registers, frames_of_libc};
    if (walk->steps_left-- > 0)
        kinds[random_below(&walk->random, COUNT_OF(kinds))](walk);
    else
        compare_with_backtrace(walk);
}

enum { WALKS = 2000 };

static void *walk_often(void *argument) {
    Walk *walk = argument;
    for (size_t i = 0; i < WALKS; i++) {
        walk->steps_left = random_below(&walk->random, 12);
        walk->capacity = i % 2 ? CAPACITY : random_between(&walk->random, 1, 20);
        descend(walk);
    }
    return NULL;
}

Test(plain_frames, agree_with_backtrace_on_two_threads) {
    Walk walks[] = {{.random = random_seeded(1)}, {.random = random_seeded(2)}};
    pthread_t thread;
    cr_assert_eq(pthread_create(&thread, NULL, walk_often, &walks[1]), 0);
    walk_often(&walks[0]);
    cr_assert_eq(pthread_join(thread, NULL), 0);
    cr_assert_eq(walks[0].agreed, WALKS);
    cr_assert_eq(walks[1].agreed, WALKS);
}

static Walk interrupted = {.capacity = CAPACITY};

static void on_signal(int number) {
    (void)number;
    compare_with_backtrace(&interrupted);
}

Test(plain_frames, leave_a_signal_to_backtrace) {
    cr_assert_eq(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = on_signal}, NULL), 0);
    cr_assert_eq(raise(SIGUSR1), 0);
    cr_assert_eq(interrupted.declined, 1);
}

#endif
