#include "checks/findings.h"

#include <string.h>

#include "checks/families.h"
#include "checks/finding.h"
#include "checks/notes.h"
#include "io/log.h"

/* Under mm-check, most of them may be suppressed. */
#define MOST_DISTINCT (options.is_under_tool ? (size_t)1 << 16 : 1000)
#define BUCKETS 1024

typedef struct Seen {
    const void *kind;
    const Origin *origins[3];
    const char *verb;
    size_t times;
    size_t older; /* the number of the next one in its bucket, or 0 */
} Seen;

static Lock lock;
static Seen *seen;
static size_t *newest; /* the number of the first one in each bucket */
static size_t distinct;
static size_t total;

size_t findings_count(void) {
    return LOAD(total);
}

void findings_after_fork_in_child(void) {
    if (distinct > 0)
        memset(newest, 0, BUCKETS * sizeof *newest);
    if (total > 0)
        distinct = total = 0;
}

/* Returns its number from 1 if it is to be reported, and otherwise 0. */
static size_t count(Seen error) {
    if (!ENSURE_TABLE(seen, MOST_DISTINCT) || !ENSURE_TABLE(newest, BUCKETS))
        return ATOMIC_ADD(total, 1);
    size_t *bucket =
        &newest[hash_word((uintptr_t)error.origins[0] + 3 * (uintptr_t)error.origins[2]) % BUCKETS];
    lock_acquire(&lock);
    size_t number = *bucket;
    while (number > 0 && memcmp(&seen[number - 1], &error, offsetof(Seen, times)) != 0)
        number = seen[number - 1].older;
    bool is_new = number == 0 && distinct < MOST_DISTINCT;
    if (is_new) {
        error.older = *bucket;
        seen[distinct] = error;
        *bucket = number = ++distinct;
    }
    if (number > 0)
        seen[number - 1].times++;
    bool fills_table = is_new && distinct == MOST_DISTINCT;
    STORE(total, total + 1);
    lock_release(&lock);
    if (fills_table && options.is_under_tool)
        tell_tool("unchecked", "it has more different errors than can be kept", 0);
    return is_new ? number : 0;
}

static const char *kind_of(const Known *block, const char *address) {
    return block->freed_by || !block->record.address ? "use after free"
           : address < block->record.address         ? "underrun"
                                                     : "overrun";
}

#define PLACE "at offset %td of a %sblock of %zu byte%s"
#define PLACE_OF(finding)                                                                          \
    (const char *)(finding).address - (finding).block.record.address,                              \
        (finding).block.freed_by ? "freed " : "", (finding).block.record.size,                     \
        (finding).block.record.size == 1 ? "" : "s"

static void report_access(Finding error) {
    const Known *block = &error.block;
    error.kind = kind_of(block, error.address);
    error.number = count((Seen){.kind = error.kind,
                                .origins = {error.where, block->freed_by, block->record.origin},
                                .verb = error.verb});
    if (error.number > 0 && block->record.address)
        finding_publish(&error, "%s: %s " PLACE, error.kind, error.verb, PLACE_OF(error));
    else if (error.number > 0)
        finding_publish(&error, "%s: %s near no block that is still known", error.kind, error.verb);
}

void findings_report_write(const Known *block, const char *address, const Origin *noticed) {
    report_access((Finding){.verb = "write",
                            .event = "noticed when it was freed",
                            .where = noticed,
                            .block = *block,
                            .address = address});
}

void findings_report_access(const Known *block, const char *address, const char *verb,
                            const Origin *access) {
    report_access((Finding){.verb = verb,
                            .event = "accessed",
                            .where = access,
                            .is_at_instruction = true,
                            .block = *block,
                            .address = address});
}

void findings_report_call(const char *function, Fault fault, const char *what, const void *address,
                          const Origin *call) {
    Finding error = {.kind = "invalid pointer",
                     .number = count((Seen){.kind = what, .origins = {call}}),
                     .event = "called",
                     .where = call,
                     .address = address};
    if (error.number == 0)
        return;
    Known block = registry_nearest(address);
    size_t offset = (uintptr_t)address - (uintptr_t)block.record.address;
    if (offset + GRANULE > block.record.size + 2 * GRANULE || !block.record.address) {
        finding_publish(&error, "%s(): %s", function, what);
        return;
    }
    error.block = block;
    bool only_looks = strstr(function, "usable_size") || fault == FAULT_NOT_A_HEAP;
    if (block.freed_by && offset == 0)
        error.kind = only_looks ? "use after free" : "double free";
    if (fault == FAULT_NOT_A_HEAP)
        finding_publish(&error, "%s: %s() on %s", error.kind, function,
                        block.freed_by ? "a destroyed heap" : "a block that is no heap");
    else
        finding_publish(&error, "%s: %s() " PLACE "%s", error.kind, function, PLACE_OF(error),
                        !block.freed_by && offset == 0 ? " of another heap" : "");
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
    const Origin *origin = block->record.origin;
    Finding error = {.kind = claimed_size > 0 ? "size mismatch" : "mismatch",
                     .event = "called",
                     .where = call,
                     .block = *block,
                     .address = block->record.address};
    if (call->function)
        error.number = count((Seen){.kind = error.kind, .origins = {call, origin}});
    if (error.number > 0 && claimed_size > 0)
        finding_publish(&error, "%s: %s of %zu bytes " PLACE, error.kind,
                        spoken_name(call->function), claimed_size, PLACE_OF(error));
    else if (error.number > 0)
        finding_publish(&error, "%s: %s after %s " PLACE, error.kind, spoken_name(call->function),
                        spoken_name(origin->function), PLACE_OF(error));
}

void findings_report_crash(int number, const void *address, const char *verb, const Origin *where) {
    Finding crash = {.kind = "crash",
                     .verb = verb,
                     .event = "stopped",
                     .where = where,
                     .is_at_instruction = verb != NULL,
                     .address = address,
                     .signal = number};
    finding_publish(&crash, "%s", crash.kind);
}

void findings_report_refusal(const Origin *call) {
    Finding refusal = {.kind = "refusal", .event = "the allocation failed", .where = call};
    finding_publish(&refusal, "%s", refusal.kind);
}

static void tell_of_repeats(size_t number, size_t times) {
    Note note;
    note_begin(&note, "repeats");
    note_number(&note, "number", number);
    note_number(&note, "times", times);
    note_send(&note);
}

void findings_summarize(void) {
    for (size_t i = 0; i < distinct; i++) {
        if (seen[i].times > 1 && options.is_under_tool)
            tell_of_repeats(i + 1, seen[i].times);
        else if (seen[i].times > 1)
            log_message("error %zu occurred %zu times", i + 1, seen[i].times);
    }
    if (distinct == MOST_DISTINCT && !options.is_under_tool)
        log_message("only the first %zu different errors were reported", distinct);
}
