/* A kernel that misbehaves on request. The linker routes libmm's system calls through wrap.c. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Refuses the nth call from now, and with `later_too` all after it. 0 refuses none. */
void refuse_call(size_t nth, bool later_too);
size_t calls_refused(void);

/* If set, it is called before madvise returns. */
extern void (*after_advice)(void *address, size_t size, int advice);
