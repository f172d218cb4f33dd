#include "checks/roots.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "checks/own_memory.h"
#include "checks/stacks.h"
#include "checks/stop.h"
#include "core/registry.h"

typedef struct Walk {
    Span library;
    void (*visit)(Span, void *);
    void *context;
    char *end_of_guard; /* of the last mapping, if that was inaccessible */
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

/* A stack with no guard below it may be a part of some other data. */
static void visit_mapping(Walk *walk, char *line) {
    char *rest = line;
    Span mapping;
    mapping.start = (char *)strtoull(rest, &rest, 16);
    mapping.end = (char *)strtoull(rest + 1, &rest, 16);
    bool may_be_stack = mapping.start == walk->end_of_guard || strstr(line, " [stack]");
    walk->end_of_guard = strncmp(rest, " ---", 4) == 0 ? mapping.end : NULL;
    if (strncmp(rest, " rw", 3) != 0 || is_device(line))
        return;
    if (may_be_stack)
        mapping.start = stacks_live_start(mapping);
    visit_programs_part(walk, mapping);
}

bool roots_visit(Span library, void (*visit)(Span, void *), void *context) {
    /* /proc/self has no mappings once the main thread has ended. */
    int fd = open("/proc/thread-self/maps", O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    Walk walk = {library, visit, context, NULL};
    char text[1024];
    char line[128]; /* the start of the path is enough */
    size_t length = 0;
    ssize_t got;
    while ((got = read(fd, text, sizeof text)) > 0) {
        for (const char *c = text; c < text + got; c++) {
            if (*c == '\n') {
                line[length] = '\0';
                visit_mapping(&walk, line);
                length = 0;
            } else if (length < sizeof line - 1) {
                line[length++] = *c;
            }
        }
    }
    close(fd);
    visit(stop_stack_pointers(), context);
    EACH_HEAP (heap)
        if (heap->id == PRIVATE_HEAP_ID && !(heap->flags & HEAP_FOR_RECORDS))
            EACH_REGION (region, heap)
                visit(region->blocks, context);
    return got == 0;
}
