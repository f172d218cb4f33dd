#include "checks/own_memory.h"

#include <string.h>

#include "base/lock.h"
#include "memory/kernel.h"

/* A process cannot have more mappings, and neighbours are joined. */
#define MOST_SPANS ((size_t)1 << 16)

static Lock lock;
static Span *spans; /* in address order */
static size_t count;
static bool is_complete;

static size_t first_ending_above(const char *address) {
    size_t low = 0;
    for (size_t high = count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (spans[middle].end <= address)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static void replace(size_t from, size_t to, const Span *parts, size_t part_count) {
    memmove(spans + from + part_count, spans + to, (count - to) * sizeof *spans);
    memcpy(spans + from, parts, part_count * sizeof *spans);
    count = count - (to - from) + part_count;
}

/* What the change overlaps or touches is replaced by what is left at its two ends. */
static void change(Span span, bool is_gained) {
    size_t from = first_ending_above(span.start - 1);
    size_t to = from;
    while (to < count && spans[to].start <= span.end)
        to++;
    char *start = from < to && spans[from].start < span.start ? spans[from].start : span.start;
    char *end = from < to && spans[to - 1].end > span.end ? spans[to - 1].end : span.end;
    Span parts[2] = {{start, end}};
    size_t part_count = is_gained;
    if (!is_gained && start < span.start)
        parts[part_count++] = (Span){start, span.start};
    if (!is_gained && end > span.end)
        parts[part_count++] = (Span){span.end, end};
    replace(from, to, parts, part_count);
}

static void listen(Span span, bool is_gained) {
    /* A child forked in the middle of a change may have one span twice, which is harmless. */
    lock_acquire(&lock);
    is_complete &= count < MOST_SPANS - 1;
    if (is_complete && span.start < span.end)
        change(span, is_gained);
    lock_release(&lock);
}

void own_memory_watch(void) {
    size_t size = MOST_SPANS * sizeof *spans;
    spans = kernel_map(size);
    is_complete = spans != NULL;
    if (spans)
        listen((Span){(char *)spans, (char *)spans + size}, true);
    kernel_listener = listen;
}

bool own_memory_lock(void) {
    lock_acquire(&lock);
    return is_complete;
}

void own_memory_unlock(void) {
    lock_release(&lock);
}

Span own_memory_from(const void *address) {
    size_t index = first_ending_above(address);
    return index < count ? spans[index] : (Span){NULL, NULL};
}
