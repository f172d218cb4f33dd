#include "preload/check/channel.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#define BOXES 512
#define NAP_NANOSECONDS 500000

/* In naps, not by the clock: the terminal may have stopped mm-check along with this process. */
#define PATIENCE 20000

/* A process takes a free box and fills it. mm-check empties it, and frees it or leaves an answer.
 * One that is killed in between costs a box, and holds up nobody. */
enum { BOX_FREE, BOX_TAKEN, BOX_FULL, BOX_YES, BOX_NO };

/* scripts/mmtools/check/channel.py has the other end. */
typedef struct Channel {
    uint64_t notes;
    uint32_t pulse; /* changes while mm-check lives */
    uint8_t is_closed;
    uint8_t has_dropped_some;
    uint8_t unused[2];
    uint8_t states[BOXES];
    Note boxes[BOXES];
} Channel;

static Channel *channel;

bool channel_open(const char *path) {
    long fd = syscall(SYS_openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return false;
    void *mapped = mmap(NULL, sizeof *channel, PROT_READ | PROT_WRITE, MAP_SHARED, (int)fd, 0);
    syscall(SYS_close, fd);
    channel = mapped == MAP_FAILED ? NULL : mapped;
    return channel && !LOAD(channel->is_closed);
}

/* Naps, unless mm-check has gone. */
static bool wait_for_tool(void) {
    static THREAD_LOCAL size_t naps;
    static THREAD_LOCAL uint32_t pulse_seen;
    uint32_t pulse = LOAD(channel->pulse);
    naps = pulse == pulse_seen ? naps + 1 : 0;
    pulse_seen = pulse;
    if (LOAD(channel->is_closed) || naps > PATIENCE) {
        STORE(channel->has_dropped_some, true);
        return false;
    }
    uint32_t never_woken = 0;
    syscall(SYS_futex, &never_woken, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){0, NAP_NANOSECONDS});
    return true;
}

static uint8_t *take_box(size_t first) {
    do {
        for (size_t i = 0; i < BOXES; i++) {
            uint8_t *state = &channel->states[(first + i) % BOXES];
            uint8_t expected = BOX_FREE;
            if (LOAD(*state) == BOX_FREE &&
                __atomic_compare_exchange_n(state, &expected, BOX_TAKEN, false, __ATOMIC_ACQUIRE,
                                            __ATOMIC_RELAXED))
                return state;
        }
    } while (wait_for_tool());
    return NULL;
}

static bool await_answer(uint8_t *state) {
    uint8_t answer;
    while ((answer = LOAD_ACQUIRE(*state)) != BOX_YES && answer != BOX_NO)
        if (!wait_for_tool())
            return false;
    STORE_RELEASE(*state, BOX_FREE);
    return answer == BOX_YES;
}

bool channel_send(Note *note, Ending ending) {
    int saved_errno = errno;
    if (channel && note->part == 0) {
        note->number = ATOMIC_ADD(channel->notes, 1);
        note->pid = (uint32_t)getpid();
    }
    note->ending = ending;
    uint8_t *state = channel ? take_box(note->number + note->part) : NULL;
    if (state) {
        memcpy(&channel->boxes[state - channel->states], note,
               offsetof(Note, bytes) + note->length);
        STORE_RELEASE(*state, BOX_FULL);
    }
    note->part++;
    note->length = 0;
    bool answer = state && ending == NOTE_ASKS && await_answer(state);
    errno = saved_errno;
    return answer;
}

void channel_add(Note *note, const char *bytes, size_t length) {
    for (size_t done = 0; done < length;) {
        if (note->length == sizeof note->bytes)
            channel_send(note, NOTE_GOES_ON);
        size_t part = min_size(length - done, sizeof note->bytes - note->length);
        memcpy(note->bytes + note->length, bytes + done, part);
        note->length += part;
        done += part;
    }
}
