#include "checks/stacks.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <ucontext.h>
#include <unistd.h>

#include "base/lock.h"
#include "base/small_file.h"
#include "checks/careful.h"
#include "memory/kernel.h"

#define MOST_MARKS 4096
#define MOST_THREADS ((size_t)1 << 15)

/* glibc sends it to every thread for setuid, and so lets no thread block it. */
#define STOP_SIGNAL 33

/* In naps. A thread that has the signal blocked gets only as long as glibc itself may block it. */
#define SHORT_PATIENCE 300
#define LONG_PATIENCE 30000

/* A thread that has run for this long without taking the signal will not take it. */
#define LONGEST_RUN_IN_NANOSECONDS 50000000

#define SEAL 0x6c69626d6d2d7468ULL
#define LARGEST_STATIC_TLS (16 * MIB)

/* It is in the thread's own TLS, at the top of its stack. glibc keeps that for the next thread. */
typedef struct Mark {
    uintptr_t seal;
    pid_t pid;
    pid_t tid;
} Mark;

static THREAD_LOCAL Mark mark;
static const Mark **marks;  /* a set */
static size_t depth_of_tls; /* how far below a mark the stack begins */

static pid_t *tids;
static char **stack_pointers; /* NULL for a thread that has not stopped */
static size_t thread_count;
static uint32_t is_over;
static bool main_has_ended;

extern void *__libc_stack_end; /* below it are the main thread's frames */

void stacks_note_thread(void) {
    if (mark.seal || !ENSURE_TABLE(marks, MOST_MARKS))
        return;
    mark = (Mark){(uintptr_t)&mark ^ SEAL, getpid(), gettid()};
    for (size_t tries = 0, index = hash_word((uintptr_t)&mark); tries < 64; tries++, index++) {
        const Mark *seen = NULL;
        if (__atomic_compare_exchange_n(&marks[index % MOST_MARKS], &seen, &mark, false,
                                        __ATOMIC_RELAXED, __ATOMIC_RELAXED) ||
            seen == &mark)
            break;
    }
}

static void note_tls(const void *address) {
    size_t depth = (uintptr_t)&mark - (uintptr_t)address;
    if (depth < LARGEST_STATIC_TLS)
        depth_of_tls = max_size(depth_of_tls, depth);
}

static int note_tls_of_module(struct dl_phdr_info *info, size_t info_size, void *unused) {
    (void)info_size;
    (void)unused;
    note_tls(info->dlpi_tls_data);
    return 0;
}

bool stacks_prepare(void) {
    note_tls((const void *)pthread_self());
    dl_iterate_phdr(note_tls_of_module, NULL);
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

size_t stacks_stop_others(char *own_stack_pointer) {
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

void stacks_resume_others(void) {
    STORE_RELEASE(is_over, 1);
    if (thread_count > 1)
        syscall(SYS_futex, &is_over, FUTEX_WAKE_PRIVATE, INT32_MAX, NULL);
}

typedef struct Reading {
    const Mark *from;
    Mark copy;
} Reading;

static void read_mark(void *argument) {
    Reading *reading = argument;
    reading->copy = *reading->from;
}

/* Anything may have been mapped where the stack was. The threads that a fork left behind have not
 * ended: what they held is not lost. */
static bool has_ended(const Mark *its) {
    Reading reading = {.from = its};
    return careful_try(read_mark, &reading) && reading.copy.seal == ((uintptr_t)its ^ SEAL) &&
           reading.copy.pid == getpid() && index_of(reading.copy.tid) == MOST_THREADS;
}

char *stacks_live_start(Span mapping) {
    char *lowest =
        main_has_ended && span_contains(mapping, __libc_stack_end) ? __libc_stack_end : mapping.end;
    for (size_t i = 0; i < thread_count; i++) {
        char *pointer = LOAD(stack_pointers[i]);
        if (span_contains(mapping, pointer) && pointer < lowest)
            lowest = pointer;
    }
    for (size_t i = 0; lowest == mapping.end && marks && i < MOST_MARKS; i++) {
        const char *its = (const char *)LOAD(marks[i]);
        if (span_contains(mapping, its) && span_contains(mapping, its - depth_of_tls) &&
            has_ended((const Mark *)its))
            lowest = (char *)its - depth_of_tls;
    }
    return lowest < mapping.end ? lowest : mapping.start;
}

Span stacks_pointers(void) {
    return (Span){(char *)stack_pointers, (char *)(stack_pointers + thread_count)};
}
