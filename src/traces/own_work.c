#include "traces/own_work.h"

THREAD_LOCAL unsigned own_work_depth;
