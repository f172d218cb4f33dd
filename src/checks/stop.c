#include "checks/stop.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "base/lock.h"
#include "io/proc.h"
#include "io/small_file.h"
#include "memory/kernel.h"

#define MOST_THREADS ((size_t)1 << 15)

/* glibc sends it to every thread for setuid, and so lets no thread block it. */
#define STOP_SIGNAL 33

/* In naps. A thread that has the signal blocked gets only as long as glibc itself may block it. */
#define SHORT_PATIENCE 300
#define LONG_PATIENCE 30000
#define NAPS_FOR_EACH 20 /* however long the threads before it have taken */

/* A thread that has run for this long without taking the signal will not take it. */
#define LONGEST_RUN_IN_NANOSECONDS 50000000

#define LINGERING_SECONDS 1

/* A sleep that is taken up again starts from its beginning, and frequent stops would keep it from
 * ever ending. */
#define MOST_REPEATS 16

/* As the kernel takes it. */
typedef struct Action {
    void (*handler)(int, siginfo_t *, void *);
    unsigned long flags;
    void *restorer;
    uint64_t mask;
} Action;

static Stopped *threads;
static size_t thread_count;
static uint32_t turn; /* odd while the threads are to stand still */
static size_t threads_in_handler;
static bool is_last_turn;
static Action glibcs;

bool stop_prepare(void) {
    return ENSURE_TABLE(threads, MOST_THREADS);
}

const Stopped *stop_thread(size_t index) {
    return index < LOAD_ACQUIRE(thread_count) ? &threads[index] : NULL;
}

const Stopped *stop_find(pid_t tid) {
    size_t index = 0;
    while (stop_thread(index) && LOAD(threads[index].tid) != tid)
        index++;
    return stop_thread(index);
}

/* A sleep that the signal has cut short is taken up again, rather than end with an error that the
 * program would otherwise never have had. If it began too late to be known, the thread lingers, in
 * the hope that the process ends first. It cannot do so for good: it may hold a stream's lock. */
static void stand_still(ucontext_t *context) {
    static THREAD_LOCAL SleepingCall repeated;
    static THREAD_LOCAL unsigned repeats;
    uint32_t own_turn = LOAD_ACQUIRE(turn);
    Stopped *own = own_turn % 2 ? (Stopped *)stop_find(gettid()) : NULL;
    bool was_woken = context_was_woken(context);
    repeats = was_woken ? repeats + 1 : 0;
    bool may_repeat = was_woken && repeats % MOST_REPEATS != 0;
    if (may_repeat && own && context_repeat_call(context, &own->call)) {
        repeated = own->call;
        was_woken = false;
    }
    was_woken = was_woken && !(may_repeat && context_repeat_call(context, &repeated));
    if (own) {
        ATOMIC_ADD(threads_in_handler, 1);
        Halt halt = context_halt(context);
        own->halt.registers = halt.registers;
        STORE_RELEASE(own->halt.stack_pointer, halt.stack_pointer);
        while (LOAD_ACQUIRE(turn) == own_turn)
            syscall(SYS_futex, &turn, FUTEX_WAIT_PRIVATE, own_turn, NULL);
        ATOMIC_SUBTRACT(threads_in_handler, 1);
    }
    if (was_woken && LOAD(is_last_turn) && locks_held == 0)
        syscall(SYS_nanosleep, &(struct timespec){LINGERING_SECONDS, 0}, NULL);
}

static void on_stop(int number, siginfo_t *info, void *context) {
    int saved_errno = errno;
    if (info->si_code == SI_QUEUE)
        stand_still(context);
    else if ((uintptr_t)glibcs.handler > (uintptr_t)SIG_IGN)
        glibcs.handler(number, info, context);
    errno = saved_errno;
}

/* glibc refuses to do this for its own signal. The careful handler's entry has the way back from
 * a handler filled in. It stays, since a signal may be taken late. */
static void install_handler(void) {
    Action action;
    syscall(SYS_rt_sigaction, STOP_SIGNAL, NULL, &action, sizeof action.mask);
    if (action.handler == on_stop)
        return;
    glibcs = action;
    syscall(SYS_rt_sigaction, SIGSEGV, NULL, &action, sizeof action.mask);
    action.handler = on_stop;
    action.flags = (action.flags & ~(unsigned long)SA_NODEFER) | SA_SIGINFO | SA_RESTART;
    action.mask = UINT64_MAX;
    syscall(SYS_rt_sigaction, STOP_SIGNAL, &action, NULL, sizeof action.mask);
}

static SleepingCall sleeping_call_of(pid_t tid) {
    char path[64];
    char text[256];
    (void)snprintf(path, sizeof path, "/proc/self/task/%d/syscall", tid);
    SleepingCall call = {0};
    char *rest = text;
    if (small_file_read(path, text, sizeof text) == 0 || *text < '0' || *text > '9')
        return call;
    call.number = strtol(rest, &rest, 10);
    for (size_t i = 0; i < CALL_ARGUMENTS; i++)
        call.arguments[i] = strtoull(rest, &rest, 16);
    call.stack_pointer = strtoull(rest, &rest, 16);
    call.next_instruction = strtoull(rest, &rest, 16);
    return call;
}

static void signal_if_new(int tid, void *unused) {
    (void)unused;
    if (stop_find(tid) || thread_count == MOST_THREADS)
        return;
    threads[thread_count] = (Stopped){.tid = tid, .call = sleeping_call_of(tid)};
    STORE_RELEASE(thread_count, thread_count + 1);
    syscall(SYS_rt_tgsigqueueinfo, getpid(), tid, STOP_SIGNAL, &(siginfo_t){.si_code = SI_QUEUE});
}

static bool finds_more_than(size_t count) {
    if (count == thread_count)
        proc_visit_numbers("/proc/self/task", signal_if_new, NULL);
    return count < thread_count;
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

size_t stop_others(Halt own) {
    threads[0] = (Stopped){.tid = gettid(), .halt = own};
    STORE_RELEASE(thread_count, 1);
    STORE_RELEASE(turn, turn | 1);
    if (libc_is_single_threaded())
        return 0;
    install_handler();
    size_t missed = 0;
    size_t naps = 0;
    for (size_t index = 1; finds_more_than(index); index++) {
        Stopped *thread = &threads[index];
        size_t patience = 1;
        naps = excess(naps, NAPS_FOR_EACH);
        int64_t time_run = time_run_by(thread->tid);
        while (!LOAD_ACQUIRE(thread->halt.stack_pointer) &&
               naps < (patience = patience_for(thread->tid, time_run))) {
            lock_nap();
            naps++;
        }
        thread->has_ended = patience == 0;
        missed += patience > 0 && !LOAD_ACQUIRE(thread->halt.stack_pointer);
    }
    return missed;
}

/* A thread that is still in the handler at the next turn would seem to sleep there. */
void stop_resume_others(bool process_is_ending) {
    STORE(is_last_turn, process_is_ending);
    STORE_RELEASE(turn, turn + 1);
    if (thread_count > 1)
        syscall(SYS_futex, &turn, FUTEX_WAKE_PRIVATE, INT32_MAX, NULL);
    for (size_t naps = 0;
         !process_is_ending && LOAD(threads_in_handler) > 0 && naps < SHORT_PATIENCE; naps++)
        lock_nap();
}
