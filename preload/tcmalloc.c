/* tcmalloc's own names for allocating. Like the __libc_ names, they always mean libmm's heap: a
 * program may have made its own malloc or new of them. */
#include "entry/calls.h"
#include "preload/cxx_runtime.h"
#include "preload/dynsym.h"
#include "preload/shim.h"

#define DEFINE(result, name, parameters, body)                                                     \
    EXPORT result name parameters;                                                                 \
    result name parameters {                                                                       \
        body;                                                                                      \
    }

#define SECOND_NAME(name, first) EXPORT __typeof__(first)(name) __attribute__((alias(#first)))

typedef void *Malloc(size_t size);

static Malloc *real_malloc;
static bool is_real_started;

__attribute__((constructor(101))) static void find_before_takeover(void) {
    real_malloc = (Malloc *)dynsym_look_up("tc_malloc");
}

/* The real library's constructor sets its tables up by calling tc_malloc, and MallocExtension
 * crashes without them. So the first call is passed on, also if a plug-in has brought it. */
static COLD void start_real(void) {
    if (__atomic_exchange_n(&is_real_started, true, __ATOMIC_RELAXED))
        return;
    Malloc *real = real_malloc ?: (Malloc *)dynsym_look_up("tc_malloc");
    if (real)
        real(1);
}

EXPORT Malloc tc_malloc;
void *tc_malloc(size_t size) {
    if (UNLIKELY(!LOAD(is_real_started)))
        start_real();
    return own_malloc(size);
}

static void *new_block(size_t size, size_t alignment, bool is_nothrow) {
    void *p;
    do
        p = alignment ? own_memalign(alignment, size) : own_malloc(size);
    while (!p && cxx_handle_exhaustion(is_nothrow));
    return p;
}

/* Unless the process replaces them, these are libmm's operators: those can catch what a new-handler
 * throws, and tell mm-check their kind. */
#define DEFINE_NEW(name, operator, is_nothrow)                                                     \
    New operator;                                                                                  \
    DEFINE(void *, name, (size_t size, const void *tag),                                           \
           return cxx_is_unreplaced() ? operator(size, tag) : new_block(size, 0, is_nothrow))

#define DEFINE_ALIGNED_NEW(name, operator, is_nothrow)                                             \
    AlignedNew operator;                                                                           \
    DEFINE(void *, name, (size_t size, size_t alignment, const void *tag),                         \
           return cxx_is_unreplaced() ? operator(size, alignment, tag)                             \
                                      : new_block(size, alignment, is_nothrow))

#define DEFINE_DELETE(name, operator)                                                              \
    Delete operator;                                                                               \
    DEFINE(void, name, (void *p, size_t second, size_t third),                                     \
           cxx_is_unreplaced() ? operator(p, second, third) : own_free(p))

size_t nallocx(size_t size, int flags);

/* The arguments that are left out here, such as a block's size, are never used. */
DEFINE(void *, tc_calloc, (size_t count, size_t size), return own_calloc(count, size))
DEFINE(void *, tc_realloc, (void *p, size_t size), return own_realloc(p, size))
DEFINE(void *, tc_memalign, (size_t alignment, size_t size), return own_memalign(alignment, size))
DEFINE(int, tc_posix_memalign, (void **result, size_t alignment, size_t size),
       return own_posix_memalign(result, alignment, size))
DEFINE(void *, tc_valloc, (size_t size), return own_valloc(size))
DEFINE(void *, tc_pvalloc, (size_t size), return own_pvalloc(size))
DEFINE(size_t, tc_malloc_size, (void *p), return own_malloc_usable_size(p))
DEFINE(size_t, tc_nallocx, (size_t size, int flags), return nallocx(size, flags))
DEFINE(void, tc_free, (void *p), own_free(p))
SECOND_NAME(tc_malloc_skip_new_handler, tc_malloc);
SECOND_NAME(tc_cfree, tc_free);
SECOND_NAME(tc_free_sized, tc_free);

DEFINE_NEW(tc_new, _Znwm, false)
DEFINE_NEW(tc_newarray, _Znam, false)
DEFINE_NEW(tc_new_nothrow, _ZnwmRKSt9nothrow_t, true)
DEFINE_NEW(tc_newarray_nothrow, _ZnamRKSt9nothrow_t, true)
DEFINE_ALIGNED_NEW(tc_new_aligned, _ZnwmSt11align_val_t, false)
DEFINE_ALIGNED_NEW(tc_newarray_aligned, _ZnamSt11align_val_t, false)
DEFINE_ALIGNED_NEW(tc_new_aligned_nothrow, _ZnwmSt11align_val_tRKSt9nothrow_t, true)
DEFINE_ALIGNED_NEW(tc_newarray_aligned_nothrow, _ZnamSt11align_val_tRKSt9nothrow_t, true)
DEFINE_DELETE(tc_delete, _ZdlPv)
DEFINE_DELETE(tc_delete_sized, _ZdlPvm)
DEFINE_DELETE(tc_delete_nothrow, _ZdlPvRKSt9nothrow_t)
DEFINE_DELETE(tc_delete_aligned, _ZdlPvSt11align_val_t)
DEFINE_DELETE(tc_delete_sized_aligned, _ZdlPvmSt11align_val_t)
DEFINE_DELETE(tc_delete_aligned_nothrow, _ZdlPvSt11align_val_tRKSt9nothrow_t)
DEFINE_DELETE(tc_deletearray, _ZdaPv)
DEFINE_DELETE(tc_deletearray_sized, _ZdaPvm)
DEFINE_DELETE(tc_deletearray_nothrow, _ZdaPvRKSt9nothrow_t)
DEFINE_DELETE(tc_deletearray_aligned, _ZdaPvSt11align_val_t)
DEFINE_DELETE(tc_deletearray_sized_aligned, _ZdaPvmSt11align_val_t)
DEFINE_DELETE(tc_deletearray_aligned_nothrow, _ZdaPvSt11align_val_tRKSt9nothrow_t)

/* MallocExtension's GetAllocatedSize and GetOwnership, whose own definitions know no block of
 * libmm's. */
enum { OWNED = 1, NOT_OWNED = 2 };
DEFINE(size_t, _ZN22TCMallocImplementation16GetAllocatedSizeEPKv, (void *self, void *p), (void)self;
       return own_malloc_usable_size(p))
DEFINE(int, _ZN22TCMallocImplementation12GetOwnershipEPKv, (void *self, const void *p), (void)self;
       return call_owns(p) ? OWNED : NOT_OWNED)
