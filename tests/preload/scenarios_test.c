/* Runs each program of tests/scenarios in both modes. */
#include <criterion/criterion.h>
#include <criterion/parameterized.h>
#include <stdio.h>
#include <string.h>

#include "support/run.h"

#define SCENARIOS BUILD "/tests/scenarios"

typedef struct Listed {
    char name[96];
    char needs[96];
} Listed;

static struct criterion_test_params list_scenarios(void) {
    static Listed listed[256];
    size_t count = 0;
    char line[192];
    FILE *list = popen(SCENARIOS " --list", "r");
    for (; list && fgets(line, sizeof line, list); count++)
        (void)sscanf(line, "%95s %95[^\n]", listed[count].name, listed[count].needs);
    if (!list || pclose(list) != 0 || count == 0)
        abort();
    return cr_make_param_array(Listed, listed, count);
}

static void check(const Listed *scenario, const char *mode) {
    Result result = run("MM_MODE=%s %s " SCENARIOS " %s", mode, scenario->needs, scenario->name);
    if (result.status == 77)
        cr_skip_test("%s: %s", scenario->name, result.output);
    cr_assert(result.status == 0 && !*result.output, "%s: status %d\n%s", scenario->name,
              result.status, result.output);
}

ParameterizedTestParameters(scenario, in_fast_mode) {
    return list_scenarios();
}

ParameterizedTest(Listed *scenario, scenario, in_fast_mode) {
    check(scenario, "fast");
}

ParameterizedTestParameters(scenario, in_core_mode) {
    return list_scenarios();
}

ParameterizedTest(Listed *scenario, scenario, in_core_mode) {
    check(scenario, "core");
}
