#include "checks/roots.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "checks/link.h"
#include "checks/own_memory.h"
#include "checks/stacks.h"
#include "core/registry.h"
#include "io/proc.h"

typedef struct Walk {
    Span library;
    void (*visit)(Span, void *);
    void *context;
} Walk;

static void visit_around(const Walk *walk, Span memory, Span left_out) {
    if (left_out.end <= memory.start || left_out.start >= memory.end)
        left_out = (Span){memory.end, memory.end};
    if (memory.start < left_out.start)
        walk->visit((Span){memory.start, left_out.start}, walk->context);
    if (left_out.end < memory.end)
        walk->visit((Span){left_out.end, memory.end}, walk->context);
}

static void visit_programs_part(const Walk *walk, Span memory) {
    while (memory.start < memory.end) {
        Span own = own_memory_from(memory.start);
        if (!own.start || own.start >= memory.end)
            own = (Span){memory.end, memory.end};
        if (memory.start < own.start)
            visit_around(walk, (Span){memory.start, own.start}, walk->library);
        memory.start = own.end;
    }
}

/* Reading a device's memory can have effects. */
static bool is_device(const char *line) {
    return strstr(line, " /dev/") && !strstr(line, " /dev/zero") && !strstr(line, " /dev/shm/");
}

static void visit_mapping(char *line, void *walk) {
    char *rest = line;
    Span mapping;
    mapping.start = (char *)strtoull(rest, &rest, 16);
    mapping.end = (char *)strtoull(rest + 1, &rest, 16);
    if (strncmp(rest, " rw", 3) != 0 || is_device(line))
        return;
    for (char *from = mapping.start; from < mapping.end;) {
        Span dead = stacks_next_dead(mapping, from);
        visit_programs_part(walk, (Span){from, dead.start});
        from = dead.end;
    }
}

static void visit_pointer(const Walk *walk, void *pointer) {
    walk->visit((Span){(char *)&pointer, (char *)(&pointer + 1)}, walk->context);
}

static void visit_kernels_word(char *line, void *walk) {
    const char *epoll_data = strncmp(line, "tfd:", 4) == 0 ? strstr(line, "data:") : NULL;
    const char *timer_value = strncmp(line, "signal:", 7) == 0 ? strchr(line, '/') : NULL;
    const char *digits = epoll_data ? epoll_data + 5 : timer_value ? timer_value + 1 : NULL;
    if (digits)
        visit_pointer(walk, (void *)strtoull(digits, NULL, 16));
}

static void visit_descriptor(int fd, void *walk) {
    char path[64];
    (void)snprintf(path, sizeof path, "/proc/thread-self/fdinfo/%d", fd);
    proc_visit_lines(path, visit_kernels_word, walk);
}

/* What it will give back to the program. The other threads' signal stacks are in their contexts. */
static void visit_kernels_pointers(Walk *walk) {
    stack_t signal_stack;
    if (sigaltstack(NULL, &signal_stack) == 0)
        visit_pointer(walk, signal_stack.ss_sp);
    proc_visit_numbers("/proc/thread-self/fdinfo", visit_descriptor, walk);
    proc_visit_lines("/proc/self/timers", visit_kernels_word, walk);
}

bool roots_visit(Span library, void (*visit)(Span, void *), void *context) {
    Walk walk = {library, visit, context};
    stacks_examine(visit, context);
    visit_kernels_pointers(&walk);
    for (size_t i = 0; IS_LINKED && i < LOAD(mm_check_link.root_count); i++)
        visit(mm_check_link.roots[i], context);
    EACH_HEAP (heap)
        if (!is_arena_heap(heap) && !(heap->flags & HEAP_FOR_RECORDS) && heap->counts.used > 0)
            EACH_REGION (region, heap)
                visit(region->blocks, context);
    /* /proc/self has no mappings once the main thread has ended. */
    return proc_visit_lines("/proc/thread-self/maps", visit_mapping, &walk);
}
