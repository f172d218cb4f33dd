/* Works out what a pointer is, once it has turned out to be no live block of the process heap. */
#pragma once

#include "base/fault.h"

/* Takes locks, and reads no header that a heap has not vouched for. */
Fault diagnose(const void *p);
