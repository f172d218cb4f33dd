#include "checks/finding.h"

#include <errno.h>

#include "checks/stack_notes.h"
#include "io/log.h"
#include "traces/own_work.h"
#include "traces/spare_stack.h"

#define LONGEST_INSTRUCTION 15
#define STACKS 3

typedef struct Report {
    const Finding *finding;
    const char *format;
    va_list arguments;
    const Origin *origins[STACKS];
    const char *titles[STACKS];
} Report;

static void print(const Report *report, const char *headline, const Symbols *symbols) {
    static Lock lock; /* keeps the lines together */
    lock_acquire(&lock);
    Destination destination = log_open();
    Writer writer = {.fd = destination.fd};
    log_prefix(&writer);
    writer_print(&writer, "error %zu: %s (%p)\n", report->finding->number, headline,
                 report->finding->block.record.address ?: report->finding->address);
    for (size_t i = 0; symbols && i < STACKS; i++) {
        if (report->origins[i]) {
            writer_print(&writer, "  %s at:\n", report->titles[i]);
            symbols_print(&writer, symbols, report->origins[i]);
        }
    }
    writer_flush(&writer);
    log_close(destination);
    lock_release(&lock);
}

/* From it, mm-check learns the width of the access. Only its own page is certain to be there. */
static void note_code(Note *note, const char *instruction) {
    char digits[2 * LONGEST_INSTRUCTION + 1] = "";
    size_t length = (size_t)(align_up(instruction + 1, page_size) - instruction);
    for (size_t i = 0; i < min_size(length, LONGEST_INSTRUCTION); i++)
        (void)snprintf(digits + 2 * i, 3, "%02x", (unsigned char)instruction[i]);
    note_text(note, "code", digits);
}

static void send(const Report *report, const char *headline, const Symbols *symbols) {
    const Finding *finding = report->finding;
    Note note;
    note_begin(&note, "finding");
    note_text(&note, "kind", finding->kind);
    note_text(&note, "headline", headline);
    note_number(&note, "number", finding->number);
    note_text(&note, "verb", finding->verb);
    note_number(&note, "address", (uintptr_t)finding->address);
    note_number(&note, "block", (uintptr_t)finding->block.record.address);
    note_number(&note, "size", finding->block.record.size);
    note_number(&note, "signal", (size_t)finding->signal);
    if (finding->is_at_instruction && finding->where->depth > 0)
        note_code(&note, finding->where->frames[0]);
    for (size_t i = 0; i < STACKS; i++)
        if (report->origins[i])
            note_stack(&note, report->titles[i], symbols, report->origins[i]);
    if (finding->number > 0)
        mm_check_link.send_error(&note);
    else
        note_send(&note);
}

static void publish(void *argument) {
    Report *report = argument;
    char headline[256];
    (void)vsnprintf(headline, sizeof headline, report->format, report->arguments);
    Symbols symbols;
    bool has_symbols = symbols_resolve(&symbols, report->origins, STACKS);
    (options.is_under_tool ? send : print)(report, headline, has_symbols ? &symbols : NULL);
    if (has_symbols)
        symbols_free(&symbols);
}

void finding_publish(const Finding *finding, const char *format, ...) {
    int saved_errno = errno;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    own_work_begin();
    Report report = {
        .finding = finding,
        .format = format,
        .origins = {finding->where, finding->block.freed_by, finding->block.record.origin},
        .titles = {finding->event, "freed", "allocated"}};
    va_start(report.arguments, format);
    spare_stack_run(publish, &report);
    va_end(report.arguments);
    own_work_end();
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved_errno;
}
