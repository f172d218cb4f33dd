#include <criterion/criterion.h>
#include <errno.h>
#include <linux/seccomp.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "mm.h"

Test(fixed_heap, refuses_bad_arguments) {
    static char buffer[4096];
    cr_expect(!mm_heap_create_in(buffer, 100, 0) && errno == EINVAL);
    cr_expect(!mm_heap_create_in(buffer, 0, 0) && !mm_heap_create_in(NULL, 4096, 0));
    cr_expect(!mm_heap_create_in(buffer, (size_t)-1, 0) && errno == EINVAL);
    errno = 0;
    cr_expect(!mm_heap_create_in(buffer, sizeof buffer, 8) && errno == EINVAL);
    errno = 0;
    cr_expect(!mm_heap_create(MM_ANY_FIT | MM_BEST_FIT) && errno == EINVAL);
    errno = 0;
    cr_expect(!mm_heap_create(1U << 31) && errno == EINVAL);
}

Test(fixed_heap, keeps_to_its_buffer_and_its_bookkeeping_bound) {
    enum { GUARD = 64, LARGEST = 1 << 20 };
    static unsigned char memory[LARGEST + 2 * GUARD];
    for (size_t size = 1; size < LARGEST; size += size / 16 + 1) {
        unsigned char *buffer = memory + GUARD - size % 31;
        memset(memory, 0x55, size + 2 * (size_t)GUARD);
        mm_heap *heap = mm_heap_create_in(buffer, size, size % 5);
        cr_assert(heap || size < 1024, "%zu bytes are refused", size);
        if (heap) {
            size_t room = mm_heap_free_bytes(heap);
            cr_assert_leq(size - room - 16, 1024 + size / 50);
            void *p = mm_heap_malloc(heap, room);
            cr_assert_not_null(p);
            mm_heap_free(heap, memset(p, 0, room));
            cr_assert_eq(mm_heap_check(heap), 0);
        }
        for (const unsigned char *at = memory; at < memory + size + 2 * (size_t)GUARD;
             at = at + 1 == buffer ? buffer + size : at + 1)
            if (*at != 0x55)
                cr_assert_fail("a heap of %zu bytes wrote outside its buffer", size);
    }
}

static int use_without_system_calls(void) {
    static char buffer[8 << 20];
    mm_heap *heap = mm_heap_create_in(buffer, sizeof buffer, MM_ANY_FIT | MM_ZERO_FILL);
    for (size_t size = 1; size < 2000; size++)
        mm_heap_free(heap, mm_heap_malloc(heap, size));
    void *p = mm_heap_realloc(heap, mm_heap_calloc(heap, 1000, 1000), 6 << 20);
    bool worked = p && !mm_heap_malloc(heap, 4 << 20) && mm_heap_check(heap) == 0;
    mm_heap_free(heap, p);
    mm_heap_destroy(heap);
    return worked ? 0 : 1;
}

/* In strict mode, the kernel kills the process for any call but read, write and exit. */
Test(fixed_heap, makes_no_system_call) {
    pid_t child = fork();
    if (child == 0)
        syscall(SYS_exit,
                prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0 ? use_without_system_calls() : 77);
    int status;
    cr_assert_eq(waitpid(child, &status, 0), child);
    if (WIFEXITED(status) && WEXITSTATUS(status) == 77)
        cr_skip_test("a seccomp filter is already in place");
    cr_assert_eq(status, 0);
}

Test(private_heap, destroy_unmaps_every_block) {
    mm_heap *heap = mm_heap_create(0);
    char *p = mm_heap_malloc(heap, 50 << 20);
    char *page = p + (1 << 20) - (uintptr_t)p % (1 << 20);
    unsigned char resident;
    cr_assert_eq(mincore(page, 1, &resident), 0);
    mm_heap_destroy(heap);
    cr_assert(mincore(page, 1, &resident) == -1 && errno == ENOMEM);
}
