/* Which pages are resident: under sparse use, around survivors, in huge pages and after a fork. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "scenarios/scenario.h"

#define RETENTION_BOUND (16 * MIB)
#define HUGE_PAGE (2 * MIB)

static size_t page_bytes(void) {
    return (size_t)getpagesize();
}

static char **fill_blocks(size_t count, size_t size) {
    char **blocks = scratch(count * sizeof *blocks);
    for (size_t i = 0; i < count; i++)
        blocks[i] = filled(size, 1);
    return blocks;
}

/* Copies the first line that starts with `field`, from the mapping of `address` on if given. */
static void find_line(const char *path, const void *address, const char *field, char line[512]) {
    skip_if_emulated("/proc describes the emulator's memory, not the program's");
    FILE *file = fopen(path, "r");
    CHECK(file);
    for (bool has_begun = !address;;) {
        if (!fgets(line, 512, file))
            skip("the kernel does not report this");
        char *rest;
        uintptr_t start = strtoul(line, &rest, 16);
        if (*rest == '-' && start <= (uintptr_t)address)
            has_begun |= (uintptr_t)address < strtoul(rest + 1, NULL, 16);
        if (has_begun && strncmp(line, field, strlen(field)) == 0)
            break;
    }
    CHECK(fclose(file) == 0);
}

static bool has_flag(const void *address, const char *flag) {
    char line[512];
    find_line("/proc/self/smaps", address, "VmFlags:", line);
    return strstr(line, flag) != NULL;
}

static size_t huge_page_bytes(void) {
    return proc_bytes("/proc/self/smaps_rollup", "AnonHugePages:");
}

static bool system_setting_is(const char *setting) {
    char line[512] = "";
    const char *path = "/sys/kernel/mm/transparent_hugepage/enabled";
    if (access(path, R_OK) == 0)
        find_line(path, NULL, "", line);
    return strstr(line, setting) != NULL;
}

static void need_huge_pages(void) {
    if (page_bytes() != 4 * KIB ||
        !(system_setting_is("[madvise]") || system_setting_is("[always]")))
        skip("libmm uses no huge pages here");
}

SCENARIO(blocks_used_at_an_end_cost_what_was_touched) {
    if (system_setting_is("[always]"))
        skip("mapped blocks get huge pages here, as on glibc");
    fill_blocks(200000, 100);
    for (size_t size = 64 * KIB; size <= 64 * MIB; size *= 4) {
        size_t count = size < MIB ? 1000 : GIB / size;
        size_t before = proc_bytes("/proc/self/status", "VmRSS:");
        for (size_t i = 0; i < count; i++) {
            char *p = malloc(size);
            CHECK(p);
            p[i % 2 ? size - 20 * KIB : 20 * KIB] = 1;
            filled(48, 1);
        }
        /* A page that was touched and one for the header; and the small blocks' huge pages. */
        CHECK_AT_MOST(resident_bytes(), before + count * 2 * page_bytes() + 5 * MIB);
    }
}

SCENARIO(a_small_realloc_brings_no_huge_page_among_large_blocks) {
    if (system_setting_is("[always]") || in_core_mode())
        skip("large blocks share huge pages here");
    size_t before = proc_bytes("/proc/self/status", "VmRSS:");
    for (size_t i = 0; i < 200; i++) {
        char *p = malloc(MIB);
        CHECK(p);
        p[0] = 1;
        CHECK(launder(realloc(p, MIB + 4 * KIB)));
    }
    CHECK_AT_MOST(resident_bytes(), before + 200 * 2 * page_bytes() + 8 * MIB);
}

static void check_survivors(size_t size, size_t spacing) {
    size_t count = 144 * MIB / size;
    size_t before = proc_bytes("/proc/self/status", "VmRSS:") + count * sizeof(char *);
    char **blocks = fill_blocks(count, size);
    size_t pinned = 0;
    Random random = random_seeded(size);
    for (size_t i = 0; i < count; i++) {
        if (random_below(&random, spacing / size) > 0) {
            free(blocks[i]);
            blocks[i] = NULL;
            continue;
        }
        /* With its header and the next one, where it has any. */
        uintptr_t start = (uintptr_t)blocks[i] - 16;
        pinned += ((start + size + 48) / page_bytes() - start / page_bytes() + 1) * page_bytes();
    }
    /* The address map goes on describing every stretch that has a survivor. */
    size_t needed = before + pinned + 8 * MIB;
    CHECK_AT_MOST(resident_bytes(), needed + RETENTION_BOUND);
    malloc_trim(0);
    CHECK_AT_MOST(resident_bytes(), needed);
    for (size_t i = 0; i < count; i++)
        CHECK(!blocks[i] || is_filled(blocks[i], size, 1));
}

SCENARIO(pages_between_small_survivors_go_back) {
    check_survivors(176, 32 * KIB);
}

SCENARIO(pages_between_medium_survivors_go_back) {
    check_survivors(5000, 100 * KIB);
}

static size_t machines_count(const char *field) {
    char line[512];
    find_line("/proc/vmstat", NULL, field, line);
    return strtoul(line + strlen(field), NULL, 10);
}

static void free_most_and_trim(char **blocks) {
    for (size_t i = 0; i < 64 * MIB / 256; i++)
        if (i % (MIB / 2 / 256) != 0)
            free(blocks[i]);
    malloc_trim(0);
}

/* The machine has a released part of a huge page back only when that has been split. */
SCENARIO(a_partly_released_huge_page_is_split) {
    enum { SIZE = 256, COUNT = 64 * MIB / SIZE };
    need_huge_pages();
    char **blocks = fill_blocks(COUNT, SIZE);
    size_t huge_pages = huge_page_bytes() / HUGE_PAGE;
    if (huge_pages < 16)
        skip("the system has no huge pages to spare");
    size_t splits = machines_count("thp_split_page ");
    free_most_and_trim(blocks);
    /* Other processes can only add to the count. */
    CHECK(machines_count("thp_split_page ") - splits >= huge_pages / 2);
    /* Or khugepaged would fill it up again. */
    CHECK(!has_flag(blocks[COUNT / 2], " hg"));
}

SCENARIO(a_huge_page_that_a_child_shared_is_split_once_that_has_gone) {
    need_huge_pages();
    if (in_core_mode())
        skip("the frees write to every page, so nothing stays shared");
    char **blocks = fill_blocks(64 * MIB / 256, 256);
    size_t huge_pages = huge_page_bytes() / HUGE_PAGE;
    if (huge_pages < 16)
        skip("the system has no huge pages to spare");
    size_t splits = machines_count("thp_split_page ");
    pid_t child = fork();
    if (child == 0)
        _exit(pause());
    free_most_and_trim(blocks);
    CHECK(kill(child, SIGKILL) == 0 && waitpid(child, NULL, 0) == child);
    malloc_trim(0);
    CHECK(machines_count("thp_split_page ") - splits >= huge_pages / 2);
}

static void *check_advice_on_large_blocks(void *unused) {
    for (size_t size = 8 * MIB; size <= 128 * MIB; size *= 2) {
        char *p = malloc(size);
        char *zeroed = calloc(1, size);
        CHECK(p && zeroed && has_flag(p + size / 2, " hg") && !has_flag(zeroed + size / 2, " hg"));
        size_t before = huge_page_bytes();
        memset(p, 1, 200 * KIB);
        memset(p + size - 200 * KIB, 1, 200 * KIB);
        CHECK(huge_page_bytes() == before);
        /* Or khugepaged would fill the ends in. */
        CHECK(!has_flag(p, " hg") && !has_flag(p + size - 1, " hg"));
    }
    return unused;
}

SCENARIO(large_blocks_have_huge_pages_inside_unless_from_calloc) {
    need_huge_pages();
    check_advice_on_large_blocks(NULL);
    in_thread(check_advice_on_large_blocks, NULL);
}

SCENARIO(a_buffer_enlarged_ahead_of_its_use_costs_what_was_touched) {
    if (system_setting_is("[always]"))
        skip("mapped blocks get huge pages here, as on glibc");
    for (size_t size = 2 * MIB; size <= 128 * MIB; size *= 4) {
        size_t before = proc_bytes("/proc/self/status", "VmRSS:");
        for (int i = 0; i < 16; i++) {
            char *p = realloc(filled(KIB, 1), size);
            CHECK(p);
            memset(launder(p), 1, 64 * KIB);
        }
        CHECK_AT_MOST(resident_bytes(), before + 4 * MIB);
    }
}

SCENARIO(a_buffer_that_grows_far_has_huge_pages_and_splits_one_as_it_shrinks) {
    need_huge_pages();
    if (in_core_mode())
        skip("there are no mapped blocks");
    char *p = NULL;
    for (size_t size = MIB; size <= 64 * MIB; size += MIB) {
        CHECK((p = realloc(p, size)));
        memset(p + size - MIB, 1, MIB);
    }
    CHECK(has_flag(p + 48 * MIB, " hg"));
    p = filled(64 * MIB, 1);
    char line[512];
    find_line("/proc/self/smaps", p + 32 * MIB, "AnonHugePages:", line);
    if (strtoul(strchr(line, ':') + 1, NULL, 10) * KIB < 58 * MIB)
        skip("the system has no huge pages to spare");
    size_t splits = machines_count("thp_split_page ");
    CHECK(launder(realloc(p, 33 * MIB - (uintptr_t)p % HUGE_PAGE)));
    CHECK(machines_count("thp_split_page ") > splits);
}

static void grow_without_a_copy(void *p) {
    size_t before = proc_bytes("/proc/self/status", "VmRSS:");
    CHECK(launder(realloc(p, 100 * MIB)));
    CHECK_AT_MOST(peak_resident_bytes(), before + 16 * MIB);
}

SCENARIO(a_child_of_fork_grows_a_mapped_block_without_a_copy) {
    skip_if_emulated("it needs the real RSS");
    char *grown = realloc(filled(32 * MIB, 1), 64 * MIB);
    CHECK(grown && in_child(grow_without_a_copy, memset(grown, 1, 64 * MIB)).status == 0);
}

SCENARIO_WITH(large_blocks_get_huge_pages_on_request, "MM_HUGE_PAGES=all") {
    need_huge_pages();
    for (size_t size = 256 * KIB; size <= 64 * MIB; size *= 4) {
        size_t count = size < 16 * MIB ? 16 * MIB / size : 1;
        CHECK(has_flag(fill_blocks(count, size)[count / 2] + size / 2, " hg"));
    }
}

SCENARIO(page_aligned_blocks_of_whole_pages_have_little_overhead) {
    if (in_core_mode())
        skip("each block has a header, which takes a page");
    static const size_t pages[] = {1, 2, 3, 5, 8, 13, 16, 17, 33};
    for (size_t i = 0; i < COUNT_OF(pages); i++) {
        size_t size = pages[i] * page_bytes();
        size_t count = 48 * MIB / size;
        size_t before = proc_bytes("/proc/self/status", "VmRSS:");
        for (size_t n = 0; n < count; n++) {
            char *p = aligned_alloc(page_bytes(), size);
            CHECK(p && (uintptr_t)p % page_bytes() == 0);
            memset(p, 1, size);
        }
        CHECK_AT_MOST(resident_bytes(), before + count * size / 100 * 108);
    }
}

static void serve_requests(void *unused) {
    (void)unused;
    size_t before = proc_bytes("/proc/self/smaps_rollup", "Private_Dirty:");
    Random random = random_seeded(1);
    for (int request = 0; request < 500; request++) {
        char *blocks[200];
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            blocks[i] = filled(random_size(&random, 16, 9), 2);
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            free(blocks[i]);
    }
    CHECK_AT_MOST(proc_bytes("/proc/self/smaps_rollup", "Private_Dirty:"), before + 6 * MIB);
}

SCENARIO(a_forked_worker_copies_little_of_its_parents_heap) {
    skip_if_emulated("only the kernel knows what was copied");
    enum { COUNT = 300000 };
    char **blocks = scratch(COUNT * sizeof *blocks);
    Random random = random_seeded(2);
    for (size_t i = 0; i < COUNT; i++)
        blocks[i] = filled(random_size(&random, 16, 7), 1);
    for (size_t i = 0; i < COUNT; i += 10)
        free(blocks[i]);
    Outcome outcome = in_child(serve_requests, NULL);
    dprintf(STDERR_FILENO, "%s", outcome.errors);
    CHECK(outcome.status == 0);
}

static void make_a_few_blocks(void *unused) {
    (void)unused;
    size_t before = page_faults();
    for (size_t size = 16; size <= 8 * KIB; size += size / 4)
        filled(size, 2);
    CHECK_AT_MOST(page_faults() - before, 80);
}

SCENARIO(a_short_lived_child_copies_only_what_it_uses) {
    skip_if_emulated("only the kernel knows what was copied");
    fill_blocks(40000, 64);
    Outcome outcome = in_child(make_a_few_blocks, NULL);
    dprintf(STDERR_FILENO, "%s", outcome.errors);
    CHECK(outcome.status == 0);
}

SCENARIO(calloc_is_zero_where_released_pages_stay_resident) {
    skip_if_emulated("there is no seccomp");
    struct sock_filter ignore_madvise[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {COUNT_OF(ignore_madvise), ignore_madvise};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) != 0)
        skip("there is no seccomp");
    for (size_t size = 16 * KIB; size <= 4 * MIB; size *= 4) {
        char **blocks = fill_blocks(3, size);
        free(blocks[1]);
        malloc_trim(0);
        char *zeroed = calloc(1, size);
        CHECK(zeroed && is_filled(zeroed, size, 0));
    }
}
