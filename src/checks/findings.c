#include "checks/findings.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

#include "checks/families.h"
#include "io/log.h"
#include "traces/own_work.h"
#include "traces/spare_stack.h"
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

typedef struct Report {
    size_t number; /* 0 for a crash */
    const char *event;
    const Origin *where;
    const Known *block;
    const char *format; /* of the headline */
    va_list arguments;
} Report;

static void write_report(void *argument) {
    Report *report = argument;
    const Origin *origins[] = {report->where, report->block->freed_by,
                               report->block->record.origin};
    const char *titles[] = {report->event, "freed", "allocated"};
    Symbols symbols;
    bool has_symbols = symbols_resolve(&symbols, origins, COUNT_OF(origins));
    lock_acquire(&lock);
    Destination destination = log_open();
    Writer writer = {.fd = destination.fd};
    log_prefix(&writer);
    if (report->number > 0)
        writer_print(&writer, "error %zu: ", report->number);
    writer_vprint(&writer, report->format, report->arguments);
    writer_print(&writer, "\n");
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
}

static PRINTF_LIKE(5) void print(size_t number, const char *event, const Origin *where,
                                 const Known *block, const char *format, ...) {
    int saved_errno = errno;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    own_work_begin();
    Report report = {
        .number = number, .event = event, .where = where, .block = block, .format = format};
    va_start(report.arguments, format);
    spare_stack_run(write_report, &report);
    va_end(report.arguments);
    own_work_end();
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved_errno;
}

static const char *kind_of(const Known *block, const char *address) {
    return block->freed_by || !block->record.address ? "use after free"
           : address < block->record.address         ? "underrun"
                                                     : "overrun";
}

#define PLACE "at offset %td of a %sblock of %zu byte%s (%p)"
#define PLACE_OF(block, target)                                                                    \
    (const char *)(target) - (block)->record.address, (block)->freed_by ? "freed " : "",           \
        (block)->record.size, (block)->record.size == 1 ? "" : "s",                                \
        (void *)(block)->record.address

static void report(const Known *block, const char *address, const char *verb, const char *event,
                   const Origin *where) {
    const char *kind = kind_of(block, address);
    size_t number = note((Finding){kind, {where, block->freed_by, block->record.origin}, 0});
    if (number > 0 && block->record.address)
        print(number, event, where, block, "%s: %s " PLACE, kind, verb, PLACE_OF(block, address));
    else if (number > 0)
        print(number, event, where, block, "%s: %s near no block that is still known (%p)", kind,
              verb, (const void *)address);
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
    if (offset + GRANULE > block.record.size + 2 * GRANULE || !block.record.address) {
        print(number, "called", call, &(Known){0}, "%s(): %s (%p)", function, what, address);
        return;
    }
    bool frees = !strstr(function, "usable_size");
    const char *kind = !block.freed_by || offset != 0 ? "invalid pointer"
                       : frees                        ? "double free"
                                                      : "use after free";
    print(number, "called", call, &block, "%s: %s() " PLACE, kind, function,
          PLACE_OF(&block, address));
}

static const char *spoken_name(const char *function) {
    Family family = family_of(function);
    if (family == FAMILY_MALLOC)
        return function;
    if (function[2] == 'n')
        return family == FAMILY_ARRAY ? "new[]" : "new";
    return family == FAMILY_ARRAY ? "delete[]" : "delete";
}

void findings_report_mismatch(const Known *block, const Origin *call, size_t claimed_size) {
    const Record *record = &block->record;
    size_t number = call->function ? note((Finding){"mismatch", {call, record->origin}, 0}) : 0;
    if (number > 0 && claimed_size > 0)
        print(number, "called", call, block, "size mismatch: %s of %zu bytes " PLACE,
              spoken_name(call->function), claimed_size, PLACE_OF(block, record->address));
    else if (number > 0)
        print(number, "called", call, block, "mismatch: %s after %s " PLACE,
              spoken_name(call->function), spoken_name(record->origin->function),
              PLACE_OF(block, record->address));
}

void findings_report_crash(int number, const void *address, const char *verb, const Origin *where) {
    print(0, "stopped", where, &(Known){0}, "crash: signal %d%s%s (%p)", number,
          verb ? " on a " : "", verb ?: "", address);
}

void findings_summarize(void) {
    for (size_t i = 0; i < distinct; i++)
        if (seen[i].times > 1)
            log_message("error %zu occurred %zu times", i + 1, seen[i].times);
    if (distinct == MOST_DISTINCT)
        log_message("only the first %d different errors were reported", MOST_DISTINCT);
}
