#include "support/run.h"

#include <criterion/criterion.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/wait.h>

Result run(const char *format, ...) {
    char command[4096];
    va_list arguments;
    va_start(arguments, format);
    cr_assert_lt(vsnprintf(command, sizeof command, format, arguments), (int)sizeof command);
    va_end(arguments);
    /* Criterion's workers are marked in the environment, and a child must not pass for one. */
    cr_assert_eq(unsetenv("BXFI_MAP") | setenv("COMMAND", command, 1), 0);

    Result result = {0, NULL};
    size_t capacity = 0;
    FILE *pipe = popen("timeout -s KILL 120 sh -c \"$COMMAND\" 2>&1 </dev/null", "r");
    cr_assert_not_null(pipe);
    if (getdelim(&result.output, &capacity, '\0', pipe) < 0)
        result.output[0] = '\0';
    int status = pclose(pipe);
    result.status = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
    return result;
}
