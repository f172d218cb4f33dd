#include "observers/dump.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/lock.h"
#include "io/log.h"
#include "io/precious.h"
#include "observers/profile.h"
#include "observers/reports.h"
#include "observers/snapshot.h"
#include "options/options.h"
#include "options/paths.h"
#include "traces/own_work.h"

/* Writing at every tenth of growth stays within a tenth of the peak, at a total cost of about ten
 * times the last write. */
#define PEAK_STEP_DIVISOR 10
#define SMALLEST_PEAK_STEP (16 * KIB)

typedef struct Format {
    const char *variable;
    const OutputPath *path;
    Text signature; /* how every such file starts */
    void (*write)(Writer *writer, const char *moment);
} Format;

static const Format formats[DUMP_KINDS] = {
    [DUMP_PROFILE] = {"MM_PROFILE",
                      &profile_path,
                      {"\x32\x00\x32\x0d"
                       "alloc_objects",
                       17},
                      profile_write},
    [DUMP_SNAPSHOT] = {"MM_SNAPSHOT", &snapshot_path, {"libmm-snapshot ", 15}, snapshot_write},
};

/* Programs install their handlers early. */
#define CALLS_WATCHED_CLOSELY 4096
#define CALLS_BETWEEN_LOOKS 256

static Lock lock;
static bool is_listening;

/* Under the lock. The names are here because the thread that dumps may have a small stack. */
static char file_name[PATH_MAX];
static char draft_name[PATH_MAX + 32];
static bool has_complained[DUMP_KINDS];
static unsigned requests[DUMP_KINDS];
static unsigned signals_served;

static size_t next_peak = SMALLEST_PEAK_STEP;

bool dump_is_due;

static int write_to(int fd, const Format *format, const char *moment) {
    static Writer writer; /* any allocation may come here, however small its stack */
    writer = (Writer){.fd = fd};
    format->write(&writer, moment);
    writer_flush(&writer);
    return close(fd) != 0 && !writer.error ? errno : writer.error;
}

/* A regular file is replaced in one step, so a crash or a full disk leaves the old one whole. */
static int write_file(const char *name, const Format *format, const char *moment) {
    struct stat status;
    int flags = O_WRONLY | O_CREAT | O_CLOEXEC;
    int fd = -1;
    bool is_passing = strcmp(moment, "peak") == 0;
    bool is_new = lstat(name, &status) != 0;
    (void)snprintf(draft_name, sizeof draft_name, "%s.%d.part", name, getpid());
    if (is_new || (S_ISREG(status.st_mode) && access(name, W_OK) == 0))
        fd = open(draft_name, flags | O_EXCL, is_new ? 0666 : status.st_mode & 0777);
    if (fd < 0) {
        fd = open(name, flags | O_TRUNC, 0666);
        return fd < 0 ? errno : write_to(fd, format, moment);
    }
    int error = write_to(fd, format, moment);
    /* On ext4, a rename over a file would send each passing snapshot to the disk. */
    bool is_swapped =
        !error && !is_new && is_passing &&
        syscall(SYS_renameat2, AT_FDCWD, draft_name, AT_FDCWD, name, RENAME_EXCHANGE) == 0;
    if (!error && !is_swapped && rename(draft_name, name) != 0)
        error = errno;
    if (error || is_swapped)
        unlink(draft_name);
    return error;
}

/* Needs the lock. */
static int dump(DumpKind kind, const char *path, const char *moment, const char *suffix) {
    const Format *format = &formats[kind];
    int saved_errno = errno;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    own_work_begin();
    const char *name = path ?: path_expand(format->path, suffix, file_name) ? file_name : NULL;
    const char *objection = name ? precious_to_replace(name, format->signature) : NULL;
    int error = !name ? ENAMETOOLONG : objection ? EEXIST : write_file(name, format, moment);
    if (error && !path && !has_complained[kind]) {
        log_message("%s: cannot write %s: %s", format->variable, file_name,
                    objection ?: libc_error_text(error));
        has_complained[kind] = true;
    }
    own_work_end();
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved_errno;
    return error;
}

static void dump_all(const char *moment, const char *suffix) {
    for (DumpKind kind = 0; kind < DUMP_KINDS; kind++)
        if (formats[kind].path->pattern)
            dump(kind, NULL, moment, suffix);
}

static void serve_signal(void) {
    if (!__atomic_exchange_n(&dump_is_due, false, __ATOMIC_ACQUIRE))
        return;
    char suffix[32];
    (void)snprintf(suffix, sizeof suffix, ".signal-%u", ++signals_served);
    dump_all("signal", suffix);
    /* mm-check would count the leaks twice. */
    bool leaks = options.leaks && !options.is_under_tool;
    bool statistics = options.stats || !(leaks || profile_path.pattern || snapshot_path.pattern);
    if (statistics || leaks)
        reports_print(statistics, leaks, (Occasion){.program_goes_on = true});
}

void dump_at_exit(void) {
    dump_check_signal_handler();
    lock_acquire(&lock);
    /* The signal may have ended the sleep that was all the program had left to do. */
    serve_signal();
    dump_all("exit", "");
    lock_release(&lock);
}

void dump_if_at_peak(size_t live) {
    /* Never wait here: this thread may hold a lock of libc's that the one dumping needs. */
    if (live < LOAD(next_peak) || !lock_try(&lock))
        return;
    STORE(next_peak, live + max_size(live / PEAK_STEP_DIVISOR, SMALLEST_PEAK_STEP));
    dump_all("peak", ".peak");
    lock_release(&lock);
}

void dump_snapshot_beside(const char *path) {
    if (!lock_try(&lock))
        return;
    (void)snprintf(file_name, sizeof file_name, "%s.snapshot", path);
    dump(DUMP_SNAPSHOT, file_name, "peak", "");
    lock_release(&lock);
}

int dump_on_request(DumpKind kind, const char *path) {
    if (kind == DUMP_PROFILE && !profile_path.pattern)
        return ENOTSUP;
    if (!path && !formats[kind].path->pattern)
        return EINVAL;
    lock_acquire(&lock);
    char suffix[32] = "";
    if (!path)
        (void)snprintf(suffix, sizeof suffix, ".call-%u", ++requests[kind]);
    int error = dump(kind, path, "call", suffix);
    lock_release(&lock);
    return error;
}

void dump_serve_signal(void) {
    while (LOAD(dump_is_due) && locks_held == 0 && !in_own_work() && lock_try(&lock)) {
        serve_signal();
        lock_release(&lock);
    }
}

/* If the signal has interrupted libmm, the end of that call does the work. */
static void on_signal(int number) {
    (void)number;
    __atomic_store_n(&dump_is_due, true, __ATOMIC_SEQ_CST);
    dump_serve_signal();
}

AT_START void dump_listen_for_signal(void) {
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART};
    STORE(is_listening, options.signal && sigaction(options.signal, &action, NULL) == 0);
}

void dump_check_signal_handler(void) {
    struct sigaction action;
    if (LOAD(is_listening) && sigaction(options.signal, NULL, &action) == 0 &&
        action.sa_handler != on_signal &&
        __atomic_exchange_n(&is_listening, false, __ATOMIC_RELAXED))
        log_message("MM_SIGNAL: the program has taken over signal %d (%s), so it writes nothing; "
                    "choose another, or use mm-profile",
                    options.signal, libc_signal_name(options.signal) ?: "real-time");
}

void dump_watch_signal_handler(void) {
    static THREAD_LOCAL size_t calls;
    if (++calls < CALLS_WATCHED_CLOSELY || calls % CALLS_BETWEEN_LOOKS == 0)
        dump_check_signal_handler();
}

AT_START void dump_after_fork_in_child(void) {
    if (options.signal) {
        STORE(dump_is_due, false);
        signals_served = 0;
    }
}
