#include "observers/dump.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/lock.h"
#include "base/log.h"
#include "base/options.h"
#include "observers/own_work.h"
#include "observers/profile.h"
#include "observers/snapshot.h"

/* Writing at every tenth of growth stays within a tenth of the peak, at a total cost of about ten
 * times the last write. */
#define PEAK_STEP_DIVISOR 10
#define SMALLEST_PEAK_STEP (16 * KIB)

typedef struct Format {
    const char *variable;
    const OutputPath *path;
    void (*write)(Writer *writer, const char *moment);
} Format;

static const Format formats[DUMP_KINDS] = {
    [DUMP_PROFILE] = {"MM_PROFILE", &profile_path, profile_write},
    [DUMP_SNAPSHOT] = {"MM_SNAPSHOT", &snapshot_path, snapshot_write},
};

static Lock lock;

/* Under the lock. The names are here because the thread that dumps may have a small stack. */
static char file_name[PATH_MAX];
static char draft_name[PATH_MAX + 32];
static bool has_complained[DUMP_KINDS];
static unsigned requests[DUMP_KINDS];
static unsigned signals_served;

static size_t next_peak = SMALLEST_PEAK_STEP;
static sem_t wake_helper;
static bool signal_is_pending;

static int write_to(int fd, const Format *format, const char *moment) {
    Writer writer = {.fd = fd};
    format->write(&writer, moment);
    writer_flush(&writer);
    return close(fd) != 0 && !writer.error ? errno : writer.error;
}

/* A regular file is replaced in one step, so that a crash or a full disk leaves the old one whole.
 */
static int write_file(const char *name, const Format *format, const char *moment) {
    struct stat status;
    int flags = O_WRONLY | O_CREAT | O_CLOEXEC;
    int fd = -1;
    bool is_new = lstat(name, &status) != 0;
    (void)snprintf(draft_name, sizeof draft_name, "%s.%d.part", name, getpid());
    if (is_new || (S_ISREG(status.st_mode) && access(name, W_OK) == 0))
        fd = open(draft_name, flags | O_EXCL, is_new ? 0666 : status.st_mode & 0777);
    if (fd < 0) {
        fd = open(name, flags | O_TRUNC, 0666);
        return fd < 0 ? errno : write_to(fd, format, moment);
    }
    int error = write_to(fd, format, moment);
    if (!error && rename(draft_name, name) != 0)
        error = errno;
    if (error)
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
    int error = path || path_expand(format->path, suffix, file_name)
                    ? write_file(path ? path : file_name, format, moment)
                    : ENAMETOOLONG;
    if (error && !path && !has_complained[kind]) {
        log_message("%s: cannot write %s: %s", format->variable, file_name, strerrordesc_np(error));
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
    if (!__atomic_exchange_n(&signal_is_pending, false, __ATOMIC_ACQUIRE))
        return;
    char suffix[32];
    (void)snprintf(suffix, sizeof suffix, ".signal-%u", ++signals_served);
    dump_all("signal", suffix);
}

void dump_at_exit(void) {
    bool held = lock_acquire(&lock);
    /* The signal may have ended the sleep that was all the program had left to do. */
    serve_signal();
    dump_all("exit", "");
    lock_release(&lock, held);
}

void dump_if_at_peak(size_t live) {
    /* Never wait here: this thread may hold a lock of libc's that the one dumping needs. */
    if (live < LOAD(next_peak) || !lock_try(&lock))
        return;
    STORE(next_peak, live + max_size(live / PEAK_STEP_DIVISOR, SMALLEST_PEAK_STEP));
    dump_all("peak", ".peak");
    lock_release(&lock, true);
}

int dump_on_request(DumpKind kind, const char *path) {
    if (kind == DUMP_PROFILE && !profile_path.pattern)
        return ENOTSUP;
    if (!path && !formats[kind].path->pattern)
        return EINVAL;
    bool held = lock_acquire(&lock);
    char suffix[32] = "";
    if (!path)
        (void)snprintf(suffix, sizeof suffix, ".call-%u", ++requests[kind]);
    int error = dump(kind, path, "call", suffix);
    lock_release(&lock, held);
    return error;
}

/* The interrupted thread may hold any lock, so the helper does the work. */
static void on_signal(int number) {
    (void)number;
    int saved_errno = errno;
    STORE_RELEASE(signal_is_pending, true);
    sem_post(&wake_helper);
    errno = saved_errno;
}

static void *run_helper(void *unused) {
    own_work_begin();
    for (;;) {
        sem_wait(&wake_helper);
        bool held = lock_acquire(&lock);
        serve_signal();
        lock_release(&lock, held);
    }
    return unused;
}

/* It takes none of the program's signals, but does take ours if the program blocks them all. */
static void start_helper(void) {
    sigset_t blocked;
    sigset_t before;
    sigfillset(&blocked);
    sigdelset(&blocked, options.signal);
    pthread_t helper;
    own_work_begin();
    pthread_sigmask(SIG_SETMASK, &blocked, &before);
    int error = pthread_create(&helper, NULL, run_helper, NULL);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    own_work_end();
    if (error)
        log_message("MM_SIGNAL: cannot start a thread: %s", strerrordesc_np(error));
    else
        pthread_detach(helper);
}

void dump_listen_for_signal(void) {
    if (!options.signal)
        return;
    sem_init(&wake_helper, 0, 0);
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART};
    sigaction(options.signal, &action, NULL);
    start_helper();
}

void dump_hold_for_fork(void) {
    lock_hold_for_fork(&lock);
}

void dump_after_fork_in_child(void) {
    if (!options.signal)
        return;
    STORE(signal_is_pending, false);
    signals_served = 0;
    sem_init(&wake_helper, 0, 0);
    start_helper();
}
