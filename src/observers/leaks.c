/* libc, libstdc++ and the loader keep some blocks for good. Their own clean-up functions are unsafe
 * while other threads run, so instead a block is excused if one of these libraries allocated it and
 * can still reach it. What strdup or new gave to the program, they cannot reach. */
#include "observers/leaks.h"

#include <link.h>
#include <stdlib.h>
#include <sys/auxv.h>

#include "base/log.h"
#include "observers/symbols.h"

#define MOST_SPANS 32

typedef struct Spans {
    size_t count;
    Span spans[MOST_SPANS];
} Spans;

typedef struct Runtime {
    Spans loader_code;
    Spans code;
    Spans data;
} Runtime;

static void add_span(Spans *spans, char *start, size_t size) {
    if (start && spans->count < MOST_SPANS)
        spans->spans[spans->count++] = (Span){start, start + size};
}

static bool spans_contain(const Spans *spans, const void *address) {
    for (size_t i = 0; i < spans->count; i++)
        if (span_contains(spans->spans[i], address))
            return true;
    return false;
}

static int note_runtime_module(struct dl_phdr_info *info, size_t info_size, void *context) {
    (void)info_size;
    Runtime *runtime = context;
    const char *path = info->dlpi_name;
    bool is_loader = info->dlpi_addr != 0 && info->dlpi_addr == getauxval(AT_BASE);
    if (!is_loader && !module_is(path, "libc.so") && !module_is(path, "libstdc++.so") &&
        !module_is(path, "libgcc_s.so"))
        return 0;
    for (size_t i = 0; i < info->dlpi_phnum; i++) {
        const ElfW(Phdr) *header = &info->dlpi_phdr[i];
        char *start = (char *)(info->dlpi_addr + header->p_vaddr);
        if (header->p_type == PT_TLS)
            add_span(&runtime->data, info->dlpi_tls_data, header->p_memsz);
        else if (header->p_type == PT_LOAD && (header->p_flags & PF_W))
            add_span(&runtime->data, start, header->p_memsz);
        else if (header->p_type == PT_LOAD && (header->p_flags & PF_X))
            add_span(is_loader ? &runtime->loader_code : &runtime->code, start, header->p_memsz);
    }
    return 0;
}

/* Excuses the runtime's blocks that this memory points at, and says whether there were new ones. */
__attribute__((no_sanitize("thread"))) static bool
excuse_reachable(const Runtime *runtime, const TrackedTable *table, Span memory) {
    bool found = false;
    for (void **word = (void **)align_up(memory.start, sizeof *word);
         (char *)(word + 1) <= memory.end; word++) {
        Tracked *block = *word ? tracker_find(table, *word) : NULL;
        if (block && !block->is_excused && spans_contain(&runtime->code, block->origin->frames[0]))
            found = block->is_excused = true;
    }
    return found;
}

static void excuse_runtime_blocks(const Runtime *runtime, const TrackedTable *table) {
    Tracked *end = table->entries + table->capacity;
    for (Tracked *block = table->entries; block < end; block++)
        block->is_excused =
            block->address && spans_contain(&runtime->loader_code, block->origin->frames[0]);
    for (size_t i = 0; i < runtime->data.count; i++)
        excuse_reachable(runtime, table, runtime->data.spans[i]);
    for (bool found = true; found;) {
        found = false;
        for (const Tracked *block = table->entries; block < end; block++) {
            char *start = (char *)block->address;
            if (block->is_excused)
                found |= excuse_reachable(runtime, table, (Span){start, start + block->size});
        }
    }
}

/* Leaves only the origins that leak, with exact figures in place of the estimates. */
static void count_leaks(Rows *rows, const TrackedTable *table, void *runtime) {
    excuse_runtime_blocks(runtime, table);
    for (size_t i = 0; i < rows->count; i++)
        rows->rows[i].values[LIVE_OBJECTS] = rows->rows[i].values[LIVE_BYTES] = 0;
    for (const Tracked *block = table->entries; block < table->entries + table->capacity; block++) {
        if (block->address && !block->is_excused) {
            rows->rows[block->origin->number].values[LIVE_OBJECTS] += 1;
            rows->rows[block->origin->number].values[LIVE_BYTES] += (double)block->size;
        }
    }
    size_t leaking = 0;
    for (size_t i = 0; i < rows->count; i++)
        if (rows->rows[i].values[LIVE_OBJECTS] > 0)
            rows->rows[leaking++] = rows->rows[i];
    rows->count = leaking;
}

static int largest_first(const void *a, const void *b) {
    double first = ((const Row *)a)->values[LIVE_BYTES];
    double second = ((const Row *)b)->values[LIVE_BYTES];
    return (first < second) - (first > second);
}

static void print_amount(Writer *writer, const double *values) {
    size_t blocks = (size_t)values[LIVE_OBJECTS];
    writer_print(writer, "%zu bytes in %zu block%s", (size_t)values[LIVE_BYTES], blocks,
                 blocks == 1 ? "" : "s");
}

static void print_stack(Writer *writer, const Origin *origin, const Symbols *symbols) {
    for (size_t i = 0; i < origin->depth; i++) {
        const Symbol *symbol = symbols_find(symbols, origin->frames[i]);
        writer_print(writer, "    #%-2zu %s ", i, symbol->function ? symbol->function : "?");
        if (symbol->image)
            writer_print(writer, "(%s+0x%zx)\n", symbol->image->module.path,
                         (size_t)((uintptr_t)symbol->address - symbol->image->module.bias));
        else
            writer_print(writer, "(%p)\n", (const void *)symbol->address);
    }
}

static void print_rows(Writer *writer, const Rows *rows, const Symbols *symbols) {
    double total[MEASURES] = {0};
    for (const Row *row = rows->rows; row < rows->rows + rows->count; row++) {
        total[LIVE_OBJECTS] += row->values[LIVE_OBJECTS];
        total[LIVE_BYTES] += row->values[LIVE_BYTES];
    }
    writer_print(writer, "leaks: ");
    print_amount(writer, total);
    writer_print(writer, ", from %zu call stack%s\n", rows->count, rows->count == 1 ? "" : "s");
    for (const Row *row = rows->rows; row < rows->rows + rows->count; row++) {
        writer_print(writer, "  ");
        print_amount(writer, row->values);
        writer_print(writer, ", allocated at:\n");
        print_stack(writer, row->origin, symbols);
    }
}

void leaks_print(Writer *writer) {
    Runtime runtime = {0};
    dl_iterate_phdr(note_runtime_module, &runtime);
    Rows rows;
    Symbols symbols;
    bool copied = tracker_copy(&rows, count_leaks, &runtime);
    log_prefix(writer);
    if (copied && rows.count == 0) {
        writer_print(writer, "no leaks\n");
    } else if (copied && symbols_resolve(&symbols, &rows)) {
        qsort(rows.rows, rows.count, sizeof(Row), largest_first);
        print_rows(writer, &rows, &symbols);
        symbols_free(&symbols);
    } else {
        writer_print(writer, "no memory for the leak report\n");
    }
    if (copied)
        tracker_free_rows(&rows);
}
