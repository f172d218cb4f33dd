/* Lets an instruction that has faulted on a guard go ahead, and closes the page again after it. */
#pragma once

#include <ucontext.h>

#include "base/common.h"

/* In the handler of that fault. False if the page cannot be opened. */
bool step_over(char *page, bool is_write, ucontext_t *context);

/* For any other fault: the instruction may never end. */
void step_finish(ucontext_t *context);
