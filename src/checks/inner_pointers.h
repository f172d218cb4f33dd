/* Recognises the pointers past a block's start that C++ and its libraries keep as a matter of
 * course. Call these after careful_begin. */
#pragma once

#include "base/common.h"

/* Whether the block is only the count of a `new T[0]`, whose pointer is then just past its end. */
bool is_empty_array(Span block, const char *allocated_by);

/* To an array after its count, to data after its length, to the text of a reference-counted
 * std::string, or to a second base class. Valgrind excuses the same. */
bool is_usual_inner_pointer(Span block, size_t offset);
