#include "traces/generation.h"

uint16_t generation;
