/* The report of blocks that were never freed. */
#pragma once

#include "base/writer.h"

/* Call this during own work. */
void leaks_print(Writer *writer);
