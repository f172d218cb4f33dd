#include "process/known.h"

uint64_t known_blocks[KNOWN_BLOCKS];
