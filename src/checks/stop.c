#include "checks/stop.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <ucontext.h>
#include <unistd.h>

#include "base/lock.h"
#include "io/small_file.h"
#include "memory/kernel.h"

#define MOST_THREADS ((size_t)1 << 15)

/* glibc sends it to every thread for setuid, and so lets no thread block it. */
#define STOP_SIGNAL 33

/* In naps. A thread that has the signal blocked gets only as long as glibc itself may block it. */
#define SHORT_PATIENCE 300
#define LONG_PATIENCE 30000

/* A thread that has run for this long without taking the signal will not take it. */
#define LONGEST_RUN_IN_NANOSECONDS 50000000

static pid_t *tids;
static char **stack_pointers; /* NULL for a thread that has not stopped */
static size_t thread_count;
static uint32_t is_over;
static bool main_has_ended;

bool stop_prepare(void) {
    tids = kernel_map(MOST_THREADS * sizeof *tids);
    stack_pointers = kernel_map(MOST_THREADS * sizeof *stack_pointers);
    return tids && stack_pointers;
}

static size_t index_of(pid_t tid) {
    size_t count = LOAD_ACQUIRE(thread_count);
    size_t index = 0;
    while (index < count && tids[index] != tid)
        index++;
    return index < count ? index : MOST_THREADS;
}

static bool was_sleeping(const ucontext_t *context) {
#if defined(__x86_64__)
    return context->uc_mcontext.gregs[REG_RAX] == -EINTR;
#else
    return (long)context->uc_mcontext.regs[0] == -EINTR;
#endif
}

/* A thread that the signal has woken sleeps on here, rather than see an error that it would
 * otherwise never have had; but not with a lock of libmm's, which the report may need. */
static void on_stop(int number, siginfo_t *info, void *context) {
    (void)number;
    (void)info;
    int saved_errno = errno;
    size_t index = index_of(gettid());
    if (index < MOST_THREADS)
        STORE_RELEASE(stack_pointers[index], (char *)context);
    bool stays = was_sleeping(context) && locks_held == 0;
    for (uint32_t state; (state = LOAD_ACQUIRE(is_over)) == 0 || stays;)
        syscall(SYS_futex, &is_over, FUTEX_WAIT_PRIVATE, state, NULL);
    errno = saved_errno;
}

/* glibc refuses to do this for its own signal. The careful handler's entry has the way back from
 * a handler filled in. It stays, since a late signal would crash glibc's. */
static void install_handler(void) {
    struct {
        void *handler;
        unsigned long flags;
        void *restorer;
        uint64_t mask;
    } action;
    syscall(SYS_rt_sigaction, SIGSEGV, NULL, &action, sizeof action.mask);
    action.handler = (void *)on_stop;
    action.flags =
        (action.flags & ~(unsigned long)(SA_ONSTACK | SA_NODEFER)) | SA_SIGINFO | SA_RESTART;
    action.mask = UINT64_MAX;
    syscall(SYS_rt_sigaction, STOP_SIGNAL, &action, NULL, sizeof action.mask);
}

static void signal_new_threads(void) {
    int folder = open("/proc/self/task", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    _Alignas(struct dirent64) char entries[1024];
    for (ssize_t length;
         folder >= 0 && (length = getdents64(folder, entries, sizeof entries)) > 0;) {
        for (const char *at = entries; at < entries + length;
             at += ((const struct dirent64 *)at)->d_reclen) {
            pid_t tid = (pid_t)strtol(((const struct dirent64 *)at)->d_name, NULL, 10);
            if (tid > 0 && index_of(tid) == MOST_THREADS && thread_count < MOST_THREADS) {
                tids[thread_count] = tid;
                STORE_RELEASE(thread_count, thread_count + 1);
                tgkill(getpid(), tid, STOP_SIGNAL);
            }
        }
    }
    if (folder >= 0)
        close(folder);
}

/* The clock is the one that pthread_getcpuclockid would give, if it took a tid. */
static int64_t time_run_by(pid_t tid) {
    struct timespec time = {0};
    clock_gettime((clockid_t)(~(unsigned)tid << 3 | 6), &time);
    return (int64_t)time.tv_sec * 1000000000 + time.tv_nsec;
}

/* 0 if the thread has ended. */
static size_t patience_for(pid_t tid, int64_t time_run_before) {
    char path[64];
    char status[2048];
    (void)snprintf(path, sizeof path, "/proc/self/task/%d/status", tid);
    if (small_file_read(path, status, sizeof status) == 0 || strstr(status, "State:\tZ"))
        return 0;
    const char *mask = strstr(status, "SigBlk:");
    bool is_deaf = mask && strtoull(mask + strlen("SigBlk:"), NULL, 16) >> (STOP_SIGNAL - 1) & 1;
    bool awaits_turn = strstr(status, "State:\tR") &&
                       time_run_by(tid) - time_run_before < LONGEST_RUN_IN_NANOSECONDS;
    return is_deaf && !awaits_turn ? SHORT_PATIENCE : LONG_PATIENCE;
}

size_t stop_others(char *own_stack_pointer) {
    tids[0] = gettid();
    stack_pointers[0] = own_stack_pointer;
    thread_count = 1;
    if (__libc_single_threaded)
        return 0;
    install_handler();
    size_t missed = 0;
    size_t naps = 0;
    for (size_t index = 1; index < thread_count || (signal_new_threads(), index < thread_count);
         index++) {
        size_t patience = 1;
        int64_t time_run = time_run_by(tids[index]);
        while (!LOAD_ACQUIRE(stack_pointers[index]) &&
               naps < (patience = patience_for(tids[index], time_run))) {
            lock_nap();
            naps++;
        }
        main_has_ended |= patience == 0 && tids[index] == getpid();
        missed += patience > 0 && !LOAD_ACQUIRE(stack_pointers[index]);
    }
    return missed;
}

void stop_resume_others(void) {
    STORE_RELEASE(is_over, 1);
    if (thread_count > 1)
        syscall(SYS_futex, &is_over, FUTEX_WAKE_PRIVATE, INT32_MAX, NULL);
}

bool stop_has_seen(pid_t tid) {
    return index_of(tid) < MOST_THREADS;
}

bool stop_found_main_ended(void) {
    return main_has_ended;
}

Span stop_stack_pointers(void) {
    return (Span){(char *)stack_pointers, (char *)(stack_pointers + thread_count)};
}
