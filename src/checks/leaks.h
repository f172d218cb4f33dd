/* The report of MM_LEAKS. Under mm-check it goes there, and not to the writer. */
#pragma once

#include "checks/scan.h"
#include "io/writer.h"

/* Returns whether any block is lost. Call this during own work, with no lock held. */
bool leaks_report(Writer *writer, Occasion occasion);
