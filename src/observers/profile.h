/* The heap profile, as the uncompressed protocol buffer that pprof reads (profile.proto). */
#pragma once

#include "io/writer.h"

/* Call this during own work. Failure shows in the writer's error. */
void profile_write(Writer *writer, const char *moment);
