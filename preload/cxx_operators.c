/* C++'s new and delete, which spare a program one call each. They go straight to the heap only
 * where that changes nothing. Otherwise, and when there is no memory, the definition that the
 * process would have used does the work; and where libmm has displaced that at link time, the
 * standard's default. */
#include <stdlib.h>

#include "entry/calls.h"
#include "preload/cxx_runtime.h"

#define DECLARE_NEW(name, forward) EXPORT New name;
#define DECLARE_ALIGNED_NEW(name, forward) EXPORT AlignedNew name;
#define DECLARE_DELETE(name, forward) EXPORT Delete name;
CXX_OPERATORS(DECLARE_NEW, DECLARE_ALIGNED_NEW, DECLARE_DELETE)

static void *allocate(size_t size, size_t alignment, bool is_nothrow) {
    void *p;
    do
        p = alignment ? aligned_alloc(alignment, size) : malloc(size);
    while (!p && cxx_handle_exhaustion(is_nothrow));
    return p;
}

static const CallSite new_site = {.function = "operator new", .is_standard = true};
static const CallSite delete_site = {.function = "operator delete", .is_standard = true};

/* Under mm-check, the checker is told which operator it was. `alignment` is 0 for the usual. False
 * if the runtime has to take over: only it can catch what a new-handler throws in a nothrow new. */
static bool new_checked(const char *symbol, size_t size, size_t alignment, const void *from,
                        void **result) {
    CallSite site = new_site;
    site.symbol = symbol;
    Caller caller = {&site, from};
    bool is_nothrow = strstr(symbol, "nothrow") != NULL;
    do
        *result = alignment ? call_aligned_slowly(alignment, size, caller)
                            : call_malloc_slowly(size, caller);
    while (!*result && !is_nothrow && cxx_handle_exhaustion(false));
    return *result || !cxx_has_new_handler();
}

static bool delete_if_checked(const char *symbol, void *p, size_t second, const void *from) {
    CallSite site = {.function = "free", .is_standard = true, .symbol = symbol};
    site.claimed_size = symbol[strlen("_ZdlPv")] == 'm' ? second : 0;
    bool is_checked = cxx_is_checked();
    if (is_checked && p)
        call_free_slowly(p, (Caller){&site, from});
    return is_checked;
}

#define IS_DIRECT LIKELY(LOAD(cxx_is_direct))
#define CALLER(site) ((Caller){&(site), __builtin_return_address(0)})

/* The slow halves are apart, so that the fast ones need no stack frame. */
#define DEFINE_NEW(name, forward)                                                                  \
    static NOINLINE void *slow##name(size_t size, const void *tag, Caller caller) {                \
        void *p;                                                                                   \
        if (!IS_DIRECT && cxx_is_checked() &&                                                      \
            new_checked(#name, size, 0, caller.return_address, &p))                                \
            return p;                                                                              \
        p = IS_DIRECT ? call_malloc_slowly(size, caller) : NULL;                                   \
        New *next = p ? NULL : (New *)cxx_next_operator(INDEX##name);                              \
        return p ? p : next ? next(size, tag) : (forward);                                         \
    }                                                                                              \
    void *name(size_t size, const void *tag) {                                                     \
        return (IS_DIRECT ? pop_slot(size) : NULL) ?: slow##name(size, tag, CALLER(new_site));     \
    }

/* Some runtimes round the size up, and the profile has to count the same on both paths. */
#define DEFINE_ALIGNED_NEW(name, forward)                                                          \
    static NOINLINE void *slow##name(size_t size, size_t alignment, const void *tag,               \
                                     const void *from) {                                           \
        void *p;                                                                                   \
        if (!IS_DIRECT && cxx_is_checked() && new_checked(#name, size, alignment, from, &p))       \
            return p;                                                                              \
        p = IS_DIRECT ? call_aligned_slowly(alignment, size, (Caller){&new_site, from}) : NULL;    \
        AlignedNew *next = (AlignedNew *)cxx_next_operator(INDEX##name);                           \
        return p ? p : next ? next(size, alignment, tag) : (forward);                              \
    }                                                                                              \
    void *name(size_t size, size_t alignment, const void *tag) {                                   \
        return (IS_DIRECT ? pop_aligned_slot(alignment, size) : NULL)                              \
                   ?: slow##name(size, alignment, tag, __builtin_return_address(0));               \
    }

#define DEFINE_DELETE(name, forward)                                                               \
    static NOINLINE void slow##name(void *p, size_t second, size_t third, const void *from) {      \
        if (delete_if_checked(#name, p, second, from))                                             \
            return;                                                                                \
        Delete *next = (Delete *)cxx_next_operator(INDEX##name);                                   \
        next ? next(p, second, third) : (forward);                                                 \
    }                                                                                              \
    void name(void *p, size_t second, size_t third) {                                              \
        IS_DIRECT ? CALL_FREE(p, CALLER(delete_site))                                              \
                  : slow##name(p, second, third, __builtin_return_address(0));                     \
    }

CXX_OPERATORS(DEFINE_NEW, DEFINE_ALIGNED_NEW, DEFINE_DELETE)
