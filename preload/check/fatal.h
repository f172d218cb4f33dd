/* Stands in for the default action of the signals that end a process, so that one which is told to
 * end is still checked, and one which crashes shows its stack. */
#pragma once

#include <signal.h>

#include "base/common.h"

bool fatal_is_watched(int number);

/* What to install in place of SIG_DFL. */
const struct sigaction *fatal_action(void);

/* What the program is to take a handler for. */
sighandler_t fatal_hidden(sighandler_t handler);
