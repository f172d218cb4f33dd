/* The names in src/exports.txt. */
#pragma once

#include "preload/dynsym.h"

extern const char exported_names[] HIDDEN;

#define EACH_EXPORT(name)                                                                          \
    for (Name(name) = name_of(exported_names); (name).length > 0;                                  \
         (name) = name_of((name).text + (name).length + 1))
