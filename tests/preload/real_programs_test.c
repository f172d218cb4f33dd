/* Each job of tests/real/jobs.sh has to print on libmm, in both modes, what it prints on glibc. */
#include <criterion/criterion.h>
#include <string.h>

#include "support/run.h"

#define PRELOAD "LD_PRELOAD=" ROOT "/libmm.so"
#define JOBS "sh " ROOT "/tests/real/jobs.sh"

static void compare_with_glibc(const char *job) {
    Result expected = run(JOBS " %s", job);
    cr_assert(expected.status == 0 && *expected.output, "on glibc: %s", expected.output);
    for (int core = 0; core <= 1; core++) {
        Result actual = run("MM_MODE=%s " PRELOAD " " JOBS " %s", core ? "core" : "fast", job);
        cr_assert(actual.status == 0 && strcmp(actual.output, expected.output) == 0,
                  "status %d: %s", actual.status, actual.output);
    }
}

#define SAME_AS_ON_GLIBC(job)                                                                      \
    Test(real, job) {                                                                              \
        compare_with_glibc(#job);                                                                  \
    }

SAME_AS_ON_GLIBC(bash)
SAME_AS_ON_GLIBC(git)
SAME_AS_ON_GLIBC(python)
SAME_AS_ON_GLIBC(perl)
SAME_AS_ON_GLIBC(sqlite)
SAME_AS_ON_GLIBC(gxx)
SAME_AS_ON_GLIBC(node)
SAME_AS_ON_GLIBC(java)
SAME_AS_ON_GLIBC(sort)
SAME_AS_ON_GLIBC(xz)

Test(real, the_preload_takes_effect) {
    cr_assert_not_null(strstr(run("MM_STATS=1 " PRELOAD " " JOBS " sort").output, "libmm: sort["));
}
