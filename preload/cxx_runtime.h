/* What the C++ operators need to know of the rest of the process. */
#pragma once

#include "base/common.h"

/* Each kind has one signature here. The arguments that an operator lacks are never used. */
typedef void *New(size_t size, const void *tag);
typedef void *AlignedNew(size_t size, size_t alignment, const void *tag);
typedef void Delete(void *p, size_t second, size_t third);

/* The operators by their mangled names. Each is listed with the one that it forwards to by the
 * standard, or with the function beneath it. */
#define CXX_OPERATORS(NEW, ALIGNED_NEW, DELETE)                                                    \
    NEW(_Znwm, allocate(size, 0, false))                                                           \
    NEW(_Znam, _Znwm(size, NULL))                                                                  \
    NEW(_ZnwmRKSt9nothrow_t,                                                                       \
        cxx_is_ours(INDEX_Znwm) ? allocate(size, 0, true) : _Znwm(size, NULL))                     \
    NEW(_ZnamRKSt9nothrow_t, _ZnwmRKSt9nothrow_t(size, tag))                                       \
    ALIGNED_NEW(_ZnwmSt11align_val_t, allocate(size, alignment, false))                            \
    ALIGNED_NEW(_ZnamSt11align_val_t, _ZnwmSt11align_val_t(size, alignment, NULL))                 \
    ALIGNED_NEW(_ZnwmSt11align_val_tRKSt9nothrow_t,                                                \
                cxx_is_ours(INDEX_ZnwmSt11align_val_t)                                             \
                    ? allocate(size, alignment, true)                                              \
                    : _ZnwmSt11align_val_t(size, alignment, NULL))                                 \
    ALIGNED_NEW(_ZnamSt11align_val_tRKSt9nothrow_t,                                                \
                _ZnwmSt11align_val_tRKSt9nothrow_t(size, alignment, tag))                          \
    DELETE(_ZdlPv, free(p))                                                                        \
    DELETE(_ZdlPvm, _ZdlPv(p, 0, 0))                                                               \
    DELETE(_ZdlPvRKSt9nothrow_t, _ZdlPv(p, 0, 0))                                                  \
    DELETE(_ZdaPv, _ZdlPv(p, 0, 0))                                                                \
    DELETE(_ZdaPvm, _ZdaPv(p, 0, 0))                                                               \
    DELETE(_ZdaPvRKSt9nothrow_t, _ZdaPv(p, 0, 0))                                                  \
    DELETE(_ZdlPvSt11align_val_t, free(p))                                                         \
    DELETE(_ZdlPvmSt11align_val_t, _ZdlPvSt11align_val_t(p, third, 0))                             \
    DELETE(_ZdlPvSt11align_val_tRKSt9nothrow_t, _ZdlPvSt11align_val_t(p, second, 0))               \
    DELETE(_ZdaPvSt11align_val_t, _ZdlPvSt11align_val_t(p, second, 0))                             \
    DELETE(_ZdaPvmSt11align_val_t, _ZdaPvSt11align_val_t(p, third, 0))                             \
    DELETE(_ZdaPvSt11align_val_tRKSt9nothrow_t, _ZdaPvSt11align_val_t(p, second, 0))

#define CXX_INDEX(name, forward) INDEX##name,
typedef enum CxxOperator { CXX_OPERATORS(CXX_INDEX, CXX_INDEX, CXX_INDEX) CXX_COUNT } CxxOperator;

/* Set once it is known that the process replaces no operator, nor the functions beneath them, and
 * that no observer is on. Only then may an operator go straight to the heap. */
extern bool cxx_is_direct HIDDEN;

bool cxx_is_unreplaced(void);

/* Whether it replaces none, and mm-check wants to know which operator each block came from. */
bool cxx_is_checked(void);

/* Whether the name leads to libmm's. */
bool cxx_is_ours(CxxOperator index);

/* The definition that the process would use without libmm's, or NULL. */
void *cxx_next_operator(CxxOperator index);

/* What `operator new` does when there is no memory, where the runtime's own is not to be had: it
 * calls the new-handler and returns, or throws. With `is_nothrow` it returns false instead. */
bool cxx_handle_exhaustion(bool is_nothrow);

bool cxx_has_new_handler(void);
