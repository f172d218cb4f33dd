#include <criterion/criterion.h>
#include <stdio.h>
#include <stdlib.h>

#include "memory/cgroup.h"

static char mount[] = "/tmp/libmm-cgroup-XXXXXX";

static void shell(const char *commands) {
    char line[512];
    (void)snprintf(line, sizeof line, "cd %s && %s", mount, commands);
    cr_assert(system(line) == 0); // NOLINT: the test's own words
}

static void make_mount(void) {
    cr_assert_not_null(mkdtemp(mount));
}

static void remove_mount(void) {
    shell("rm -r \"$PWD\"");
}

TestSuite(cgroup, .init = make_mount, .fini = remove_mount);

Test(cgroup, version_2_takes_the_lowest_limit_on_the_way_up) {
    shell("mkdir -p a/b/c && echo max >a/b/c/memory.max && echo 900 >a/b/memory.max && echo 5000 "
          ">a/memory.max");
    cr_assert_eq(cgroup_limit_in("0::/a/b/c\n", mount), 900);
    cr_assert_eq(cgroup_limit_in("0::/a\n", mount), 5000);
    cr_assert_eq(cgroup_limit_in("0::/\n", mount), SIZE_MAX);
}

Test(cgroup, a_container_sees_its_own_group_as_the_root) {
    shell("mkdir memory && echo 700 >memory/memory.limit_in_bytes && echo 800 >memory.max");
    cr_assert_eq(cgroup_limit_in("0::/", mount), 800);
    cr_assert_eq(cgroup_limit_in("0::/x\n5:cpu:/y\n4:hugetlb,memory:/docker/abc\n", mount), 700);
}

Test(cgroup, what_cannot_be_read_is_no_limit) {
    shell("echo nonsense >memory.max");
    const char *texts[] = {"", "\n\n", "0::/", "memory", "1:memoryless:/\n", "0::"};
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        cr_assert_eq(cgroup_limit_in(texts[i], mount), SIZE_MAX, "%s", texts[i]);
}
