/* The files that MM_PROFILE, MM_SNAPSHOT and MM_RECORD name. */
#pragma once

#include "io/path.h"

extern OutputPath profile_path;
extern OutputPath snapshot_path;
extern OutputPath recording_path;
