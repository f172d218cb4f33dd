#include "checks/findings.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

#include "io/log.h"
#include "traces/own_work.h"
#include "traces/symbols.h"

#define MOST_DISTINCT 1000

typedef struct Finding {
    const void *kind;
    const Origin *origins[3];
    size_t times;
} Finding;

static Lock lock; /* keeps the lines of one report together, too */
static Finding *seen;
static size_t distinct;
static size_t total;

size_t findings_count(void) {
    return LOAD(total);
}

AT_START void findings_after_fork_in_child(void) {
    if (total > 0)
        distinct = total = 0;
}

/* Returns its number from 1 if it is to be reported, and otherwise 0. */
static size_t note(Finding finding) {
    if (!ENSURE_TABLE(seen, MOST_DISTINCT))
        return ATOMIC_ADD(total, 1);
    lock_acquire(&lock);
    size_t index = 0;
    while (index < distinct && memcmp(&seen[index], &finding, offsetof(Finding, times)) != 0)
        index++;
    bool is_new = index == distinct && index < MOST_DISTINCT;
    if (is_new)
        seen[distinct++] = finding;
    if (index < MOST_DISTINCT)
        seen[index].times++;
    STORE(total, total + 1);
    lock_release(&lock);
    return is_new ? index + 1 : 0;
}

static void print(size_t number, const char *headline, const char *event, const Origin *where,
                  const Known *block) {
    const Origin *origins[] = {where, block->freed_by, block->record.origin};
    const char *titles[] = {event, "freed", "allocated"};
    int saved_errno = errno;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    own_work_begin();
    Symbols symbols;
    bool has_symbols = symbols_resolve(&symbols, origins, COUNT_OF(origins));
    lock_acquire(&lock);
    Destination destination = log_open();
    Writer writer = {.fd = destination.fd};
    log_prefix(&writer);
    writer_print(&writer, "error %zu: %s\n", number, headline);
    for (size_t i = 0; has_symbols && i < COUNT_OF(origins); i++) {
        if (origins[i]) {
            writer_print(&writer, "  %s at:\n", titles[i]);
            symbols_print(&writer, &symbols, origins[i]);
        }
    }
    writer_flush(&writer);
    log_close(destination);
    lock_release(&lock);
    if (has_symbols)
        symbols_free(&symbols);
    own_work_end();
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved_errno;
}

static const char *kind_of(const Known *block, const char *address) {
    return block->freed_by || !block->record.address ? "use after free"
           : address < block->record.address         ? "underrun"
                                                     : "overrun";
}

static void describe_place(char *text, size_t capacity, const Known *block, const char *address) {
    const Record *record = &block->record;
    if (record->address)
        (void)snprintf(text, capacity, "at offset %td of a %sblock of %zu byte%s (%p)",
                       address - record->address, block->freed_by ? "freed " : "", record->size,
                       record->size == 1 ? "" : "s", (void *)record->address);
    else
        (void)snprintf(text, capacity, "near no block that is still known (%p)",
                       (const void *)address);
}

static void report(const Known *block, const char *address, const char *verb, const char *event,
                   const Origin *where) {
    const char *kind = kind_of(block, address);
    size_t number = note((Finding){kind, {where, block->freed_by, block->record.origin}, 0});
    if (number == 0)
        return;
    char place[128];
    char headline[192];
    describe_place(place, sizeof place, block, address);
    (void)snprintf(headline, sizeof headline, "%s: %s %s", kind, verb, place);
    print(number, headline, event, where, block);
}

void findings_report_write(const Known *block, const char *address, const Origin *noticed) {
    report(block, address, "write", "noticed when it was freed", noticed);
}

void findings_report_access(const Known *block, const char *address, const char *verb,
                            const Origin *access) {
    report(block, address, verb, "accessed", access);
}

void findings_report_call(const char *function, const char *what, const void *address,
                          const Origin *call) {
    size_t number = note((Finding){what, {call}, 0});
    if (number == 0)
        return;
    Known block = registry_nearest(address);
    size_t offset = (uintptr_t)address - (uintptr_t)block.record.address;
    char place[128];
    char headline[384];
    describe_place(place, sizeof place, &block, address);
    if (offset + GRANULE > block.record.size + 2 * GRANULE) {
        block = (Known){0};
        (void)snprintf(headline, sizeof headline, "%s(): %s (%p)", function, what, address);
    } else {
        bool frees = !strstr(function, "usable_size");
        const char *kind = !block.freed_by || offset != 0 ? "invalid pointer"
                           : frees                        ? "double free"
                                                          : "use after free";
        (void)snprintf(headline, sizeof headline, "%s: %s() %s", kind, function, place);
    }
    print(number, headline, "called", call, &block);
}

void findings_summarize(void) {
    for (size_t i = 0; i < distinct; i++)
        if (seen[i].times > 1)
            log_message("error %zu occurred %zu times", i + 1, seen[i].times);
    if (distinct == MOST_DISTINCT)
        log_message("only the first %d different errors were reported", MOST_DISTINCT);
}
