/* Adds to the recording the programs and libraries that its stacks run through. */
#pragma once

#include "base/lock.h"
#include "traces/origins.h"

/* For a new file. */
void recording_modules_forget(void);

/* Takes the file's lock only between its questions to the loader. */
void recording_modules_add(const Origin *origin, Lock *lock);
