/* The mm_heap_ functions that look inside a heap. */
#include "entry/handle.h"
#include "entry/private_heap.h"
#include "io/log.h"
#include "mm.h"
#include "process/survey.h"

EXPORT size_t mm_heap_free_bytes(mm_heap *handle) {
    Heap *heap;
    return open_handle(handle, &heap, MM_CALLER) ? survey_free_bytes(heap) : 0;
}

typedef struct Visitor {
    int (*visit)(const mm_block *, void *);
    void *context;
} Visitor;

static int visit_for_user(Span block, bool is_used, void *context) {
    const Visitor *visitor = context;
    size_t size = is_used ? annotated_size(block.start, span_size(block)) : span_size(block);
    return visitor->visit(&(mm_block){block.start, size, is_used}, visitor->context);
}

static int walk(Heap *heap, BlockVisitor visit, void *context) {
    return (heap ? private_walk : survey_blocks)(heap, visit, context);
}

EXPORT int mm_heap_walk(mm_heap *handle, int (*visit)(const mm_block *, void *), void *context) {
    Heap *heap;
    if (!open_handle(handle, &heap, MM_CALLER) || !visit)
        return -1;
    return walk(heap, visit_for_user, &(Visitor){visit, context});
}

EXPORT int mm_heap_check(mm_heap *handle) {
    Heap *heap;
    if (!open_handle(handle, &heap, MM_CALLER))
        return -1;
    Breach breach = survey_check(heap);
    if (!breach.what)
        return 0;
    log_message("mm_heap_check(): %s: %p", breach.what, breach.address);
    return -1;
}

typedef struct Table {
    Writer writer;
    size_t blocks[2]; /* free, used */
    size_t bytes[2];
} Table;

static int print_row(Span block, bool is_used, void *context) {
    Table *table = context;
    writer_print(&table->writer, "%-18p %12zu  %s\n", (void *)block.start, span_size(block),
                 is_used ? "used" : "free");
    table->blocks[is_used]++;
    table->bytes[is_used] += span_size(block);
    return table->writer.error;
}

EXPORT void mm_heap_dump(mm_heap *handle, int fd) {
    Heap *heap;
    if (!open_handle(handle, &heap, MM_CALLER))
        return;
    Table table = {.writer.fd = fd};
    writer_print(&table.writer, "%-18s %12s  %s\n", "address", "size", "state");
    walk(heap, print_row, &table);
    writer_print(&table.writer, "used: %zu bytes in %zu blocks; free: %zu bytes in %zu blocks\n",
                 table.bytes[true], table.blocks[true], table.bytes[false], table.blocks[false]);
    writer_flush(&table.writer);
}
