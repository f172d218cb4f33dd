#include <stdio.h>

#include "options/options.h"
#include "options/paths.h"
#include "support/messages.h"

TestSuite(options, .init = capture_messages);

#define READ(...) options_read((char *[]){__VA_ARGS__, NULL})

Test(options, empty_and_unknown_variables_are_silent) {
    READ("MM_MODE=", "MM_RETAIN= \r", "MM_SOMETHING_ELSE=1", "MM_MODES=core");
    cr_expect(!options.core_mode && options.retain == RETAIN_AUTOMATIC &&
              options.huge_pages == HUGE_PAGES_ON);
    cr_expect_str_empty(new_messages());
}

Test(options, every_value_is_read) {
    READ("MM_MODE= Core\r", "MM_FIT=BEST", "MM_FILL=junk", "MM_RETAIN=1.5k", "MM_HUGE_PAGES=no",
         "MM_ON_ERROR=Report", "MM_STATS=yes", "MM_LEAKS=true", "MM_LIMIT=2 MB", "MM_FAIL=7+");
    cr_expect(options.core_mode && options.best_fit && options.fill == FILL_JUNK);
    cr_expect(options.retain == 1536 && options.huge_pages == HUGE_PAGES_OFF &&
              options.on_error == ON_ERROR_REPORT);
    cr_expect(options.stats && options.leaks && options.limit == 2 * MIB);
    cr_expect(options.fail_at == 7 && options.fail_later_too);
    cr_expect_str_empty(new_messages());
}

Test(options, a_bad_value_gets_one_line_and_the_default) {
    static const char *const names[] = {"MM_MODE",       "MM_FIT",      "MM_FILL",    "MM_RETAIN",
                                        "MM_HUGE_PAGES", "MM_ON_ERROR", "MM_STATS",   "MM_LEAKS",
                                        "MM_LIMIT",      "MM_FAIL",     "MM_AT_PEAK", "MM_SIGNAL"};
    READ("");
    Options defaults = options;
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        char entry[64];
        (void)snprintf(entry, sizeof entry, "%s=12 what\never", names[i]);
        READ(entry);
        assert_message(names[i], "it accepts");
        cr_expect_arr_eq(&options, &defaults, sizeof options, "%s", names[i]);
    }
    READ("MM_FAIL=0");
    assert_message("MM_FAIL", "counts from 1");
    READ("MM_AT_PEAK=1");
    assert_message("MM_AT_PEAK", "needs MM_PROFILE or MM_SNAPSHOT");
}

static const char *expanded(const char *value, const char *suffix) {
    static char name[PATH_MAX];
    OutputPath path = {.entry = (char[PATH_MAX]){0}};
    char *entry;
    cr_assert(path_adopt(&path, "MM_X", text_trimmed(value), &entry) &&
              path_expand(&path, suffix, name));
    return name;
}

Test(options, paths_name_the_process_and_the_moment) {
    char expected[64];
    cr_assert_eq(chdir("/usr"), 0);
    cr_expect_str_eq(expanded(" out%%p 50%\r", ""), "/usr/out%p 50%");
    (void)snprintf(expected, sizeof expected, "/out-%d.peak", getpid());
    cr_expect_str_eq(expanded("/out-%p%P1", ".peak"), expected);
    (void)snprintf(expected, sizeof expected, "/out.%d", getpid());
    cr_expect_str_eq(expanded("/out%P1", ""), expected);
    cr_expect_str_eq(expanded("/dev/null%P1", ".peak"), "/dev/null");
}

Test(options, a_switch_is_not_taken_for_a_file_name) {
    READ("MM_PROFILE=off", "MM_SNAPSHOT=1");
    assert_message("MM_SNAPSHOT", "a path");
    cr_expect(!profile_path.pattern && !snapshot_path.pattern);
}

Test(options, a_path_that_is_too_long_is_refused) {
    char entry[6000] = "MM_SNAPSHOT=";
    memset(entry + strlen(entry), 'x', 5000);
    READ(entry);
    assert_message("MM_SNAPSHOT", "a path of less than");
    cr_expect_null(snapshot_path.pattern);
}
