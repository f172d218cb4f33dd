#include "preload/check/lsan.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "checks/link.h"
#include "preload/check/settings.h"

#define MOST_ROOTS 65536
#define LEAKS_FOUND 23
#define POLL_NANOSECONDS 2000000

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

static void pass_on(const char *what, const char *text) {
    while (text && *text) {
        size_t length = strcspn(text, "\r\n");
        mm_check_link.log(NOTE "%s %.*s", what, (int)length, text);
        text += length + strspn(text + length, "\r\n");
    }
}

bool lsan_before_leak_check(void) {
    int (*is_turned_off)(void) = DEFINED(__lsan_is_turned_off);
    if (LOAD(has_had_last_check) || (is_turned_off && is_turned_off()))
        return false;
    pass_on("suppression", text_of(DEFINED(__lsan_default_suppressions)));
    pass_on("options", text_of(DEFINED(__lsan_default_options)));
    pass_on("options", lsan_options);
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
    } else if (mm_check_link.log) {
        mm_check_link.log("a root region is ignored: there are %d already", MOST_ROOTS);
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

/* Only mm-check can match the suppressions. It reads the log, and answers with a file's name. */
static bool are_all_suppressed(void) {
    char questions[PATH_MAX + 32];
    char yes[sizeof questions];
    char no[sizeof questions];
    (void)snprintf(questions, sizeof questions, "%s/questions", settings_folder());
    (void)snprintf(yes, sizeof yes, "%s/%d.suppressed", settings_folder(), getpid());
    (void)snprintf(no, sizeof no, "%s/%d.leaks", settings_folder(), getpid());
    for (bool has_asked = false; unlink(yes) != 0; has_asked = true) {
        /* The pipe can be opened only while mm-check is there. */
        int fd = unlink(no) == 0 ? -1 : open(questions, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
        if (fd < 0)
            return false;
        char pid[16];
        bool is_heard = has_asked || write(fd, pid, (size_t)sprintf(pid, "%d\n", getpid())) > 0;
        close(fd);
        if (!is_heard)
            return false;
        nanosleep(&(struct timespec){0, POLL_NANOSECONDS}, NULL);
    }
    return true;
}

static NOINLINE bool has_leaks(const void *called_function) {
    if (!mm_check_link.report_leaks)
        return false;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    pthread_mutex_lock(&lock);
    mm_check_link.log(NOTE "asking");
    bool is_any_lost = mm_check_link.report_leaks(called_function);
    mm_check_link.log(NOTE "asked");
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
    mm_check_link.log(NOTE "final");
    if (ends)
        _exit(LEAKS_FOUND);
}
