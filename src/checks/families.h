/* A block has to be freed by a function of the family that allocated it. */
#pragma once

#include "base/common.h"

typedef enum Family { FAMILY_MALLOC, FAMILY_NEW, FAMILY_ARRAY } Family;

/* By the linker's name, which starts with _Znw, _Zna, _Zdl or _Zda for C++'s operators. */
static inline Family family_of(const char *function) {
    if (!function || function[0] != '_' || function[1] != 'Z')
        return FAMILY_MALLOC;
    return function[3] == 'a' ? FAMILY_ARRAY : FAMILY_NEW;
}
