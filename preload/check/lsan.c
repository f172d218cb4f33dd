#include "preload/check/lsan.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "checks/notes.h"
#include "preload/check/channel.h"
#include "preload/check/settings.h"

#define MOST_ROOTS 65536
#define LEAKS_FOUND 23

__attribute__((weak)) const char *__lsan_default_suppressions(void);
__attribute__((weak)) const char *__lsan_default_options(void);
__attribute__((weak)) int __lsan_is_turned_off(void);

/* A program exports them only if it was linked with -rdynamic. */
#define DEFINED(name) ((name) ?: (__typeof__(name) *)mm_check_link.function_of_program(#name))

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Span roots[MOST_ROOTS];
static bool has_had_last_check;

/* A program may write its title over the original. */
static char lsan_options[1024];

static void unlock_in_child(void) {
    pthread_mutex_init(&lock, NULL);
}

__attribute__((constructor)) static void on_load(void) {
    pthread_atfork(NULL, NULL, unlock_in_child);
    const char *entry = settings_find(environ, "LSAN_OPTIONS=");
    (void)snprintf(lsan_options, sizeof lsan_options, "%s", entry ? strchr(entry, '=') + 1 : "");
}

static const char *text_of(const char *(*function)(void)) {
    return function ? function() : NULL;
}

bool lsan_before_leak_check(void) {
    int (*is_turned_off)(void) = DEFINED(__lsan_is_turned_off);
    if (LOAD(has_had_last_check) || (is_turned_off && is_turned_off()))
        return false;
    tell_tool("suppressions", text_of(DEFINED(__lsan_default_suppressions)), 0);
    tell_tool("options", text_of(DEFINED(__lsan_default_options)), 0);
    tell_tool("options", lsan_options, 0);
    return true;
}

EXPORT void __lsan_ignore_object(const void *p) {
    if (mm_check_link.ignore_block)
        mm_check_link.ignore_block(p);
}

EXPORT void __lsan_disable(void) {
    if (mm_check_link.ignore_from_now)
        mm_check_link.ignore_from_now(true);
}

EXPORT void __lsan_enable(void) {
    if (mm_check_link.ignore_from_now)
        mm_check_link.ignore_from_now(false);
}

/* The search for leaks takes no lock, and may stop this thread between any two stores. */
EXPORT void __lsan_register_root_region(const void *start, size_t size) {
    pthread_mutex_lock(&lock);
    size_t count = mm_check_link.root_count;
    mm_check_link.roots = roots;
    if (count < MOST_ROOTS) {
        roots[count] = (Span){(char *)start, (char *)start + size};
        STORE_RELEASE(mm_check_link.root_count, count + 1);
    } else {
        tell_tool("doubt", "it has too many root regions, and one is ignored", 0);
    }
    pthread_mutex_unlock(&lock);
}

EXPORT void __lsan_unregister_root_region(const void *start, size_t size) {
    pthread_mutex_lock(&lock);
    size_t count = mm_check_link.root_count;
    for (Span *root = roots; root < roots + count; root++) {
        if (root->start != start || span_size(*root) != size)
            continue;
        const Span *last = &roots[count - 1];
        STORE(root->end, NULL);
        STORE_RELEASE(root->start, last->start);
        STORE_RELEASE(root->end, last->end);
        STORE_RELEASE(mm_check_link.root_count, count - 1);
        break;
    }
    pthread_mutex_unlock(&lock);
}

/* Only mm-check can match the suppressions. */
static NOINLINE bool are_all_suppressed(void) {
    Note note;
    note_begin(&note, "are all suppressed");
    return channel_send(&note, NOTE_ASKS);
}

static NOINLINE bool has_leaks(const void *called_function) {
    if (!mm_check_link.report_leaks)
        return false;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    pthread_mutex_lock(&lock);
    tell_tool("asking", NULL, 0);
    bool is_any_lost = mm_check_link.report_leaks(called_function);
    tell_tool("asked", NULL, 0);
    is_any_lost = is_any_lost && !are_all_suppressed();
    pthread_mutex_unlock(&lock);
    pthread_setcancelstate(cancel_state, NULL);
    return is_any_lost;
}

EXPORT int __lsan_do_recoverable_leak_check(void) {
    return has_leaks((const void *)__lsan_do_recoverable_leak_check);
}

/* It takes the place of the check at exit, and ends a process that has leaked. */
EXPORT void __lsan_do_leak_check(void) {
    if (LOAD(has_had_last_check) || !mm_check_link.report_leaks)
        return;
    bool ends = has_leaks((const void *)__lsan_do_leak_check);
    STORE(has_had_last_check, true);
    tell_tool("final", NULL, 0);
    if (ends)
        _exit(LEAKS_FOUND);
}
