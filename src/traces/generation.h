/* Tells the blocks that a process allocated from those that it inherited. */
#pragma once

#include "base/common.h"

/* One more in each child of fork. */
extern uint16_t generation HIDDEN;
