/* What the rest of preload/ needs of the standard names. */
#pragma once

#include <stdlib.h>

#include "base/common.h"

/* libmm's definitions, whichever ones the process uses. */
void *own_malloc(size_t size) HIDDEN;
void *own_calloc(size_t count, size_t size) HIDDEN;
void *own_realloc(void *p, size_t size) HIDDEN;
void *own_memalign(size_t alignment, size_t size) HIDDEN;
int own_posix_memalign(void **result, size_t alignment, size_t size) HIDDEN;
void *own_valloc(size_t size) HIDDEN;
void *own_pvalloc(size_t size) HIDDEN;
void own_free(void *p) HIDDEN;
size_t own_malloc_usable_size(void *p) HIDDEN;

/* Whether the standard names lead to libmm. */
extern bool shim_is_in_front HIDDEN;
