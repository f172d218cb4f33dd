#include "preload/cxx_runtime.h"

#include <stdlib.h>
#include <string.h>

#include "entry/lifecycle.h"
#include "io/module.h"
#include "observers/observe.h"
#include "preload/exports.h"

#define NAME(name, forward) #name,
static const char *const operator_names[] = {CXX_OPERATORS(NAME, NAME, NAME)};
static const char *const names_beneath[] = {"malloc", "free", "aligned_alloc", "posix_memalign"};

bool cxx_is_direct;

static bool is_resolved;
static bool is_unreplaced;
static bool is_replaced_in_front[CXX_COUNT];
static void *next_operators[CXX_COUNT];

/* What the modules that are loaded say about the operators. */
typedef struct Survey {
    Name names[CXX_COUNT];
    void *next[CXX_COUNT];
    bool is_past_own;
    bool is_behind_libc; /* libmm came with a plug-in, and so may the modules after it */
    bool is_replaced;
    bool is_defined_elsewhere;
    bool is_linked;
} Survey;

static bool is_the_runtime(const char *path) {
    return module_is(path, "libstdc++.so") || module_is(path, "libc++.so") ||
           module_is(path, "libc++abi.so");
}

static void survey_front(const SymbolTable *table, Survey *survey) {
    survey->is_behind_libc |= dynsym_is_libcs(table);
    for (size_t i = 0; i < COUNT_OF(names_beneath); i++)
        survey->is_replaced |= dynsym_address(table, names_beneath[i]) != NULL;
    for (size_t i = 0; i < CXX_COUNT; i++) {
        if (dynsym_find(table, survey->names[i], NULL)) {
            STORE(is_replaced_in_front[i], !survey->is_behind_libc);
            survey->is_replaced = survey->is_defined_elsewhere = true;
        }
    }
}

/* An allocator whose malloc libmm has displaced loses its operators too. */
static void survey_behind(const SymbolTable *table, Survey *survey) {
    for (size_t i = 0; i < CXX_COUNT; i++) {
        if (survey->next[i] || !dynsym_find(table, survey->names[i], NULL))
            continue;
        survey->is_defined_elsewhere = true;
        if (dynsym_address(table, "malloc"))
            return;
        survey->next[i] = dynsym_address(table, operator_names[i]);
        survey->is_replaced |= !is_the_runtime(table->module->dlpi_name);
    }
}

static bool survey_module(const SymbolTable *table, void *context) {
    Survey *survey = context;
    survey->is_linked |= dynsym_module_needs(table, "libmm.so");
    if (dynsym_is_own(table))
        survey->is_past_own = true;
    else if (survey->is_past_own)
        survey_behind(table, survey);
    else
        survey_front(table, survey);
    return survey->is_behind_libc;
}

/* Threads that race here find the same. Returns whether the process has no C++ in it. */
static bool resolve(void) {
    Survey survey = {0};
    for (size_t i = 0; i < CXX_COUNT; i++)
        survey.names[i] = name_of(operator_names[i]);
    dynsym_visit(survey_module, &survey);
    for (size_t i = 0; i < CXX_COUNT; i++)
        STORE(next_operators[i], survey.next[i]);
    bool is_unobserved = started_route() == ROUTE_PLAIN || observe_only_samples();
    STORE(cxx_is_direct, !survey.is_replaced && is_unobserved);
    STORE(is_unreplaced, !survey.is_replaced);
    STORE_RELEASE(is_resolved, true);
    return !survey.is_defined_elsewhere && !survey.is_linked && !survey.is_behind_libc;
}

static bool withdraw_operators(const SymbolTable *table, void *unused) {
    (void)unused;
    if (!dynsym_is_own(table) || !dynsym_set_writable(table, true))
        return false;
    EACH_EXPORT (name) {
        bool is_for_cxx = strncmp(name.text, "_Z", 2) == 0 || strncmp(name.text, "tc_", 3) == 0;
        Symbol *symbol = is_for_cxx ? dynsym_find(table, name, NULL) : NULL;
        if (symbol)
            *symbol = (Symbol){.st_name = symbol->st_name, .st_shndx = SHN_UNDEF};
    }
    dynsym_set_writable(table, false);
    return true;
}

/* In a C program, libmm's operators would displace those that each plug-in brings along. So they
 * leave its symbol table, unless mm-check has to see which one each block came from. tcmalloc's
 * names go with them, since its operators and its names have to share a heap. */
__attribute__((constructor(101))) static void start_operators(void) {
    if (resolve() && !options.is_under_tool)
        dynsym_visit(withdraw_operators, NULL);
}

/* Only one library is initialised first, so another's constructor may come before libmm's. */
static void ensure_resolved(void) {
    if (UNLIKELY(!LOAD_ACQUIRE(is_resolved)))
        resolve();
}

void *cxx_next_operator(CxxOperator index) {
    ensure_resolved();
    return LOAD(next_operators[index]);
}

bool cxx_is_ours(CxxOperator index) {
    return !LOAD(is_replaced_in_front[index]);
}

bool cxx_is_unreplaced(void) {
    ensure_resolved();
    return LOAD(is_unreplaced);
}

bool cxx_is_checked(void) {
    return cxx_is_unreplaced() && options.is_under_tool;
}

/* A program that has the runtime linked into it exports these if it uses them, because they are
 * named here. */
typedef void (*Handler)(void);
__attribute__((weak)) Handler _ZSt15get_new_handlerv(void);
__attribute__((weak)) void *__cxa_allocate_exception(size_t size);
__attribute__((weak)) void __cxa_throw(void *exception, void *type, void (*destroy)(void *));
__attribute__((weak)) extern void *_ZTISt9bad_alloc[], *_ZTVSt9bad_alloc[];

/* The runtime may have come later, with a plug-in. */
#define FROM_RUNTIME(name) (&(name) ?: (__typeof__(&(name)))dynsym_look_up(#name))

static void throw_bad_alloc(void) {
    void *(*allocate_exception)(size_t) = FROM_RUNTIME(__cxa_allocate_exception);
    void (*throw_exception)(void *, void *, void (*)(void *)) = FROM_RUNTIME(__cxa_throw);
    void *type = FROM_RUNTIME(_ZTISt9bad_alloc);
    void **virtual_table = (void **)FROM_RUNTIME(_ZTVSt9bad_alloc);
    if (!allocate_exception || !throw_exception || !type || !virtual_table)
        return;
    void **exception = allocate_exception(sizeof *exception);
    *exception = &virtual_table[2]; /* past the offset and the type */
    throw_exception(exception, type, NULL);
}

static Handler new_handler(void) {
    Handler (*get_handler)(void) = FROM_RUNTIME(_ZSt15get_new_handlerv);
    return get_handler ? get_handler() : NULL;
}

bool cxx_has_new_handler(void) {
    return new_handler() != NULL;
}

bool cxx_handle_exhaustion(bool is_nothrow) {
    Handler handler = new_handler();
    if (handler)
        handler();
    if (handler || is_nothrow)
        return handler != NULL;
    throw_bad_alloc();
    abort();
}
