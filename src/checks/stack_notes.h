/* Call stacks in mm-check's notes. */
#pragma once

#include "checks/notes.h"
#include "traces/symbols.h"

void note_stack(Note *note, const char *title, const Symbols *symbols, const Origin *origin);
