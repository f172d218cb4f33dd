#include "observers/snapshot.h"

#include <string.h>
#include <unistd.h>

#include "io/small_file.h"
#include "memory/kernel.h"
#include "observers/rss.h"
#include "observers/tally.h"
#include "page_heap/records.h"
#include "process/survey.h"

#define FORMAT_VERSION 1

/* The heap is described frame by frame rather than block by block, which keeps the file small. */
typedef struct Cell {
    size_t size;
    size_t slot_size; /* 0 unless it is a slab */
    size_t used;
    size_t free;
    size_t resident;
} Cell;

typedef struct Snapshot {
    Writer *writer;
    char *area_start;
    char *area_end;
    char *position;   /* how far the area has been described */
    size_t slot_size; /* of the slab that is being described, or 0 */
    Cell cell;        /* the one that `position` is in */
    Cell repeated;    /* equal cells are written as one line */
    size_t repeats;
    size_t lines; /* after the heading, so that a reader can tell if one is lost */
    char *chunk;
    unsigned char residency[RESIDENCY_CHUNK / SMALLEST_PAGE];
    size_t blocks[SIZE_BUCKETS];
    size_t bytes[SIZE_BUCKETS];
} Snapshot;

static char *digits_before(char *end, size_t number) {
    do
        *--end = (char)('0' + number % 10);
    while ((number /= 10) > 0);
    return end;
}

static void write_repeats(Snapshot *snapshot) {
    const Cell *cell = &snapshot->repeated;
    if (snapshot->repeats == 0)
        return;
    /* There is such a line for nearly every slab, and printf would be a third of the work. */
    const size_t numbers[] = {snapshot->repeats, cell->size, cell->slot_size,
                              cell->used,        cell->free, cell->resident};
    char text[COUNT_OF(numbers) * sizeof "18446744073709551615" + 1];
    char *start = text + sizeof text;
    *--start = '\n';
    for (size_t i = COUNT_OF(numbers); i-- > 0; *--start = ' ')
        start = digits_before(start, numbers[i]);
    writer_bytes(snapshot->writer, "cells", strlen("cells"));
    writer_bytes(snapshot->writer, start, (size_t)(text + sizeof text - start));
    snapshot->lines++;
    snapshot->repeats = 0;
}

static bool is_resident(Snapshot *snapshot, const char *address, const char *area_end) {
    char *page = align_down(address, page_size);
    if (!snapshot->chunk || (size_t)(page - snapshot->chunk) >= RESIDENCY_CHUNK) {
        size_t size = min_size((size_t)(align_up(area_end, page_size) - page), RESIDENCY_CHUNK);
        memset(snapshot->residency, 0, sizeof snapshot->residency);
        kernel_residency((Span){page, page + size}, snapshot->residency);
        snapshot->chunk = page;
    }
    return snapshot->residency[(size_t)(page - snapshot->chunk) >> page_shift] & 1;
}

static void finish_cell(Snapshot *snapshot) {
    Cell *cell = &snapshot->cell;
    if (cell->size == 0)
        return;
    for (char *at = snapshot->position - cell->size; at < snapshot->position;) {
        size_t part =
            min_size((size_t)(align_up(at + 1, page_size) - at), (size_t)(snapshot->position - at));
        cell->resident += is_resident(snapshot, at, snapshot->area_end) ? part : 0;
        at += part;
    }
    if (memcmp(cell, &snapshot->repeated, sizeof *cell) != 0)
        write_repeats(snapshot);
    snapshot->repeated = *cell;
    snapshot->repeats++;
    *cell = (Cell){0};
}

/* Describes the memory up to `end`, and counts it in this field of each cell, if one is given. */
static void advance(Snapshot *snapshot, const char *end, size_t *field) {
    while (snapshot->position < end) {
        size_t room = FRAME_SIZE - (uintptr_t)snapshot->position % FRAME_SIZE;
        size_t part = min_size(room, (size_t)(end - snapshot->position));
        snapshot->position += part;
        snapshot->cell.size += part;
        snapshot->cell.slot_size = max_size(snapshot->cell.slot_size, snapshot->slot_size);
        if (field)
            *field += part;
        if (part == room)
            finish_cell(snapshot);
    }
}

static int add_block(Span block, bool is_used, void *context) {
    Snapshot *snapshot = context;
    advance(snapshot, block.start, NULL);
    advance(snapshot, block.end, is_used ? &snapshot->cell.used : &snapshot->cell.free);
    if (is_used) {
        snapshot->blocks[size_bucket(span_size(block))]++;
        snapshot->bytes[size_bucket(span_size(block))] += span_size(block);
    }
    return 0;
}

/* Within one cell the order does not matter, so such slots need only be counted. */
static bool add_slots_at_once(Snapshot *snapshot, const SlabView *slab) {
    if (span_size(slab->span) > FRAME_SIZE || slab->has_survivors)
        return false;
    size_t live = slab->live_blocks;
    snapshot->blocks[size_bucket(slab->slot_size)] += live;
    snapshot->bytes[size_bucket(slab->slot_size)] += live * slab->slot_size;
    advance(snapshot, slab->span.start + live * slab->slot_size, &snapshot->cell.used);
    advance(snapshot, slab->span.start + slab->blocks * slab->slot_size, &snapshot->cell.free);
    return true;
}

static void finish_area(Snapshot *snapshot) {
    finish_cell(snapshot);
    write_repeats(snapshot);
    snapshot->chunk = NULL;
}

static int add_piece(const Piece *piece, void *context) {
    static const char kinds[][8] = {"break", "mapping", "huge"};
    Snapshot *snapshot = context;
    if (piece->area.start != snapshot->area_start) {
        finish_area(snapshot);
        snapshot->position = snapshot->area_start = piece->area.start;
        writer_print(snapshot->writer, "area %s %p\n", kinds[piece->area_kind],
                     (void *)piece->area.start);
        snapshot->lines++;
    }
    snapshot->area_end = piece->area.end;
    advance(snapshot, piece->payload.start, NULL);
    bool is_slab = piece->kind == PIECE_SLAB;
    snapshot->slot_size = is_slab ? piece->slab->slot_size : 0;
    if (!is_slab || !add_slots_at_once(snapshot, piece->slab))
        survey_blocks_of(piece, add_block, snapshot);
    advance(snapshot, piece->payload.end, NULL);
    snapshot->slot_size = 0;
    return 0;
}

static void write_sizes(Snapshot *snapshot) {
    for (size_t bucket = 0; bucket < SIZE_BUCKETS; bucket++) {
        if (snapshot->blocks[bucket] == 0)
            continue;
        writer_print(snapshot->writer, "sizes %zu %zu %zu\n", (size_t)1 << bucket,
                     snapshot->blocks[bucket], snapshot->bytes[bucket]);
        snapshot->lines++;
    }
}

static void write_command(Writer *writer) {
    char command[1024];
    size_t length = small_file_read("/proc/self/cmdline", command, sizeof command);
    writer_print(writer, "command ");
    for (size_t i = 0; i < length; i++) {
        unsigned char c = (unsigned char)command[i];
        if (c > ' ' && c <= '~' && c != '%')
            writer_bytes(writer, &c, 1);
        else if (c != '\0')
            writer_print(writer, "%%%02X", c);
        else if (i + 1 < length)
            writer_bytes(writer, " ", 1);
    }
    writer_print(writer, "\n");
}

void snapshot_write(Writer *writer, const char *moment) {
    writer_print(writer, "libmm-snapshot %d\n", FORMAT_VERSION);
    write_command(writer);
    writer_print(writer, "pid %d\nmoment %s\nmode %s\n", getpid(), moment,
                 options.core_mode ? "core" : "fast");
    Rss rss = rss_read();
    writer_print(writer, "rss %zu\nrss-files %zu\nrss-address-map %zu\n", rss.all, rss.of_files,
                 map_resident_bytes() + records_resident_bytes());

    static Snapshot snapshot; /* under the dump lock */
    snapshot = (Snapshot){.writer = writer};
    survey_pieces(NULL, add_piece, &snapshot);
    finish_area(&snapshot);
    write_sizes(&snapshot);
    writer_print(writer, "end %zu\n", snapshot.lines);
    snapshot = (Snapshot){0}; /* in a static link, its pointers would hide a leak */
}
