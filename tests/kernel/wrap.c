#include "kernel/wrap.h"

#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#define WRAPPED(result, name, ...)                                                                 \
    result __real_##name(__VA_ARGS__);                                                             \
    result __wrap_##name(__VA_ARGS__)

WRAPPED(void *, sbrk, intptr_t change);
WRAPPED(void *, mmap, void *address, size_t size, int protection, int flags, int fd, off_t offset);
WRAPPED(void *, mremap, void *address, size_t old_size, size_t size, int flags);
WRAPPED(int, madvise, void *address, size_t size, int advice);
WRAPPED(int, munmap, void *address, size_t size);
WRAPPED(long, syscall, long number, long a, long b, long c, long d, long e);

void (*after_advice)(void *address, size_t size, int advice);

static size_t countdown;
static bool keeps_refusing;
static size_t refused;

void refuse_call(size_t nth, bool later_too) {
    countdown = nth;
    keeps_refusing = later_too;
}

size_t calls_refused(void) {
    return refused;
}

static bool refuses(void) {
    if (countdown == 0 || --countdown > 0)
        return false;
    countdown = keeps_refusing;
    refused++;
    errno = ENOMEM;
    return true;
}

/* HUGE_PAGES=always stands in for that setting of the system, by advising all new memory. */
static void *as_if_always_huge(void *start, size_t size) {
    uintptr_t page = (uintptr_t)start & ~((uintptr_t)getpagesize() - 1);
    if (start != MAP_FAILED && getenv("HUGE_PAGES"))
        __real_madvise((void *)page, size, MADV_HUGEPAGE);
    return start;
}

void *__wrap_sbrk(intptr_t change) {
    /* A refused shrink looks like success. */
    if (change != 0 && refuses())
        return change < 0 ? __real_sbrk(0) : (void *)-1;
    return as_if_always_huge(__real_sbrk(change), change > 0 ? (size_t)change : 0);
}

void *__wrap_mmap(void *address, size_t size, int protection, int flags, int fd, off_t offset) {
    if (refuses())
        return MAP_FAILED;
    return as_if_always_huge(__real_mmap(address, size, protection, flags, fd, offset), size);
}

void *__wrap_mremap(void *address, size_t old_size, size_t size, int flags) {
    return refuses() ? MAP_FAILED : __real_mremap(address, old_size, size, flags);
}

int __wrap_madvise(void *address, size_t size, int advice) {
    int result = refuses() ? -1 : __real_madvise(address, size, advice);
    if (after_advice)
        after_advice(address, size, advice);
    return result;
}

int __wrap_munmap(void *address, size_t size) {
    return refuses() ? -1 : __real_munmap(address, size);
}

long __wrap_syscall(long number, long a, long b, long c, long d, long e) {
    return number == SYS_process_madvise && refuses() ? -1 : __real_syscall(number, a, b, c, d, e);
}
