/* The report of MM_LEAKS. */
#pragma once

#include "checks/scan.h"
#include "io/writer.h"

/* Returns whether any block is lost. Call this during own work, with no lock held. */
bool leaks_print(Writer *writer, Occasion occasion);
