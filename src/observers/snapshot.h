/* The layout of the process heap, without its contents, in the format of docs/formats.md. */
#pragma once

#include "io/writer.h"

void snapshot_write(Writer *writer, const char *moment);
