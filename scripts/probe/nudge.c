#include <sys/ptrace.h>
#include <sys/wait.h>

#include "scripts/probe/commands.h"
#include "scripts/probe/remote.h"

/* A futex of another process cannot be woken. But a wait that is interrupted looks at its word
 * again, and the process sees nothing of a tracer that leaves at once. */
static void wake(pid_t thread) {
    Event event;
    FETCH(event, beacon.bearings.background_wake_up);
    event.count++;
    remote_write(beacon.bearings.background_wake_up, &event, sizeof event);
    int status;
    if (ptrace(PTRACE_SEIZE, thread, NULL, NULL) != 0 ||
        ptrace(PTRACE_INTERRUPT, thread, NULL, NULL) != 0 ||
        waitpid(thread, &status, __WALL) != thread)
        return;
    /* It may have stopped for a signal instead, which it must still get: setuid waits for that. */
    bool is_event = status >> 16 != 0;
    ptrace(PTRACE_DETACH, thread, NULL, (void *)(uintptr_t)(is_event ? 0 : WSTOPSIG(status)));
}

/* Ends each thread's countdown. If the thread stores its own over this one, it is busy, and will
 * soon look anyway. */
void nudge(pid_t background) {
    static Thread thread;
    const int32_t none = 0;
    EACH_REMOTE (thread, at, remote_pointer(beacon.bearings.newest_thread), older)
        if (thread.cache.has_thread && thread.cache.calls_left > 0)
            remote_write((const void *)(at + offsetof(Thread, cache.calls_left)), &none,
                         sizeof none);
    if (background > 0 && options.background)
        wake(background);
}
