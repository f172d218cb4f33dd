/* The report of MM_LEAKS. */
#pragma once

#include "io/writer.h"

/* Once, at the end of the process. Call this during own work, with no lock held. */
void leaks_print(Writer *writer, const void *exit_function);
