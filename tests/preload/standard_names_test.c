#include <criterion/criterion.h>
#include <dlfcn.h>
#include <errno.h>
#include <malloc.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "mm.h"
#include "support/messages.h"

void cfree(void *p);
void free_sized(void *p, size_t size);
void free_aligned_sized(void *p, size_t alignment, size_t size);

static bool is_ours_and_aligned(const void *p, size_t alignment) {
    return mm_owns(p) && (uintptr_t)p % alignment == 0;
}

Test(standard, both_families_and_libc_share_one_heap) {
    char *volatile from_libc = strdup("text");
    void *volatile from_mm = mm_malloc(10);
    cr_assert(mm_owns(from_libc) && mm_owns(from_mm));
    mm_free(from_libc);
    free(from_mm);
    cr_assert(!mm_owns(from_libc) && !mm_owns(from_mm));
}

Test(standard, size_zero_gives_unique_pointers) {
    void *blocks[] = {malloc(0), malloc(0), calloc(0, 5), realloc(NULL, 0), aligned_alloc(64, 0)};
    for (size_t i = 0; i < sizeof blocks / sizeof *blocks; i++) {
        cr_assert(mm_owns(blocks[i]));
        cr_assert_null(realloc(blocks[i], 0));
    }
}

Test(standard, every_size_is_aligned_and_wholly_usable) {
    for (size_t size = 1; size < 70 << 20; size += size / 64 + 1) {
        char *p = malloc(size);
        size_t usable = malloc_usable_size(p);
        if (!is_ours_and_aligned(p, 16) || usable < size || usable > size + size / 4 + 32)
            cr_assert_fail("size %zu, usable %zu", size, usable);
        p[0] = p[usable - 1] = 1;
        free(p);
    }
    cr_assert(mm_heap_check(mm_process_heap()) == 0 && malloc_usable_size(NULL) == 0);
}

Test(standard, alignment_rules) {
    size_t page = (size_t)getpagesize();
    volatile size_t odd = 48;
    void *p = &p;
    cr_expect(posix_memalign(&p, odd, 8) == EINVAL && posix_memalign(&p, 4, 8) == EINVAL);
    cr_expect(posix_memalign(&p, 0, 8) == EINVAL && p == &p);
    cr_expect(posix_memalign(&p, 256, 8) == 0 && is_ours_and_aligned(p, 256));
    cr_expect(!aligned_alloc(odd, 8) && errno == EINVAL);
    cr_expect(is_ours_and_aligned(memalign(odd, 8), 64) &&
              is_ours_and_aligned(memalign(odd - 48, 8), 16));
    cr_expect(!memalign(SIZE_MAX - odd, 8) && errno == EINVAL);
    cr_expect(is_ours_and_aligned(valloc(1), page));
    p = pvalloc(page + 1);
    cr_expect(is_ours_and_aligned(p, page) && malloc_usable_size(p) >= 2 * page);
}

Test(standard, the_other_frees_free) {
    void *blocks[] = {malloc(10), malloc(10), aligned_alloc(64, 64)};
    cfree(blocks[0]);
    free_sized(blocks[1], 10);
    free_aligned_sized(blocks[2], 64, 64);
    cr_assert(!mm_owns(blocks[0]) && !mm_owns(blocks[1]) && !mm_owns(blocks[2]));
}

Test(standard, free_leaves_errno_alone_even_when_the_kernel_refuses) {
    void *blocks[100];
    for (size_t i = 0; i < 100; i++) {
        blocks[i] = calloc(1, 1 << 20);
        mlock((char *)blocks[i] + 100000, 1);
    }
    errno = EDOM;
    for (size_t i = 0; i < 100; i++)
        free(blocks[i]);
    cr_assert_eq(errno, EDOM);
}

Test(standard, mallinfo_describes_our_heap) {
    struct mallinfo2 before = mallinfo2();
    void *medium = malloc(160000);
    void *huge = malloc(64 << 20);
    struct mallinfo2 after = mallinfo2();
    cr_expect_eq(after.uordblks - before.uordblks, malloc_usable_size(medium));
    cr_expect(after.hblks == before.hblks + 1 &&
              after.hblkhd == before.hblkhd + malloc_usable_size(huge));
    cr_expect_eq(after.arena, after.uordblks + after.fordblks);
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
    cr_expect_eq((size_t)mallinfo().hblkhd, after.hblkhd);
}

Test(standard, malloc_trim_says_whether_it_released) {
    free(memset(malloc(4 << 20), 1, 4 << 20));
    int first = malloc_trim(0);
    int second = malloc_trim(0);
    cr_assert(first == 1 && second == 0);
}

Test(standard, malloc_info_and_malloc_stats_print, .init = capture_messages) {
    char text[1024] = "";
    FILE *stream = fmemopen(text, sizeof text, "w");
    cr_assert_not_null(malloc(64 << 20));
    cr_assert(malloc_info(1, stream) == -1 && errno == EINVAL);
    cr_assert(malloc_info(0, stream) == 0 && fclose(stream) == 0);
    cr_expect(strstr(text, "<total type=\"mmap\" count=\"1\" size=\"67108864\"/>") &&
              strstr(text, "</malloc>\n"));
    malloc_stats();
    cr_expect_not_null(strstr(new_messages(), "statistics (fast mode, first fit)\n  live "));
}

Test(standard, malloc_stats_writes_glibcs_words_to_the_stderr_stream) {
    char text[2048] = "";
    cr_assert(malloc(300000) && malloc(64 << 20));
    free(malloc(40 << 20));
    FILE *original = stderr;
    FILE *stream = fmemopen(text, sizeof text, "w");
    cr_assert(stream && setvbuf(stream, NULL, _IONBF, 0) == 0);
    stderr = stream;
    struct mallinfo2 info = mallinfo2();
    malloc_stats();
    stderr = original;
    char words[256];
    (void)snprintf(words, sizeof words,
                   "Arena 0:\nsystem bytes     = %10zu\nin use bytes     = %10zu\n"
                   "Total (incl. mmap):\nsystem bytes     = %10zu\nin use bytes     = %10zu\n"
                   "max mmap regions =          2\nmax mmap bytes   =  109051904\n",
                   info.arena, info.uordblks, info.arena + info.hblkhd,
                   info.uordblks + info.hblkhd);
    cr_assert(fclose(stream) == 0 && strstr(text, words) == text, "%s", text);
    cr_expect_not_null(strstr(text + strlen(words), "statistics (fast mode"));
}

Test(standard, the_libc_names_are_the_same_functions) {
    static const char *const names[] = {"malloc",   "free",   "calloc",  "realloc",  "reallocarray",
                                        "memalign", "valloc", "pvalloc", "mallinfo", "mallopt"};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        char twin[32];
        (void)snprintf(twin, sizeof twin, "__libc_%s", names[i]);
        void *function = dlsym(RTLD_DEFAULT, twin);
        Dl_info place;
        cr_expect(function == dlsym(RTLD_DEFAULT, names[i]), "%s", twin);
        cr_expect(dladdr(function, &place) && strstr(place.dli_fname, "libmm.so"), "%s", twin);
    }
}

Test(standard, reallocarray_multiplies_and_keeps_the_contents) {
    char *p = reallocarray(NULL, 3, 5);
    cr_assert(mm_owns(p) && malloc_usable_size(p) >= 15);
    p = reallocarray(strcpy(p, "kept"), 1000, 300);
    cr_assert(p && malloc_usable_size(p) >= 300000 && strcmp(p, "kept") == 0);
    cr_assert_null(reallocarray(p, 0, 8));
}

Test(standard, posix_memalign_sets_errno_only_when_memory_runs_out) {
    volatile size_t too_much = SIZE_MAX / 2;
    volatile int *error = &errno;
    void *p = &p;
    *error = EDOM;
    cr_assert(posix_memalign(&p, 24, 8) == EINVAL && *error == EDOM);
    cr_assert(posix_memalign(&p, 64, too_much) == ENOMEM && *error == ENOMEM && p == &p);
    *error = EDOM;
    cr_assert(posix_memalign(&p, 64, 8) == 0 && *error == EDOM);
}
