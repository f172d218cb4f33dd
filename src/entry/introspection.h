/* libmm's heap in the terms of glibc's introspection functions. */
#pragma once

#include <stdio.h>

#include "base/common.h"

struct mallinfo2 introspect_mallinfo2(void);
struct mallinfo introspect_mallinfo(void);
void introspect_print_stats(void);
int introspect_print_xml(int flags, FILE *stream);
int introspect_set_option(int setting, int value);
