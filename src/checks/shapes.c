#include "checks/shapes.h"

#include <string.h>
#include <sys/mman.h>

#include "checks/guards.h"

/* As a pointer, either faults. As a floating-point number it is tiny, so any sum changes it. */
#define ZONE_BYTE 0x9B
#define FREED_BYTE 0x9D
#define FRONT_ZONE (2 * GRANULE)
#define LONGEST_END_ZONE 256

/* Of a larger freed block only so much is filled at each end. The rest is given back, and so must
 * still read as zero. */
#define FILLED_END (256 * KIB)

/* No mapping is this large, and below it no sum overflows. */
#define IMPOSSIBLE_SIZE (SIZE_MAX / 8)

/* Larger blocks have larger elements, and one element too far should still be in the zone. */
static size_t size_with_end_zone(size_t size) {
    return round_up(size + clamp_size(size / 4, GRANULE, LONGEST_END_ZONE), GRANULE);
}

static char *carrier_of(const Record *record) {
    return record->address - max_size((size_t)1 << record->alignment_shift, FRONT_ZONE);
}

static Span front_zone(Shape shape, char *p) {
    size_t room = shape == SHAPE_GUARDED ? (uintptr_t)p % page_size : FRONT_ZONE;
    return (Span){p - min_size(room, FRONT_ZONE), p};
}

static Span end_zone(Shape shape, char *p, size_t size) {
    return (Span){p + size, shape == SHAPE_GUARDED ? align_up(p + size, page_size)
                                                   : p + size_with_end_zone(size)};
}

static void fill(Span span, int byte) {
    memset(span.start, byte, span_size(span));
}

static char *with_zones(Shape shape, char *p, size_t size) {
    fill(front_zone(shape, p), ZONE_BYTE);
    fill(end_zone(shape, p, size), ZONE_BYTE);
    return p;
}

char *shape_make_zoned(const Request *request, size_t slack) {
    if (request->size > IMPOSSIBLE_SIZE || request->alignment > IMPOSSIBLE_SIZE)
        return NULL;
    size_t front = max_size(request->alignment, FRONT_ZONE);
    Request larger = *request;
    larger.size = front + size_with_end_zone(request->size) + slack;
    char *carrier = process_allocate(&larger);
    return carrier ? with_zones(SHAPE_ZONED, carrier + front, request->size) : NULL;
}

char *shape_make_guarded(const Request *request) {
    if (request->size > IMPOSSIBLE_SIZE || request->alignment > page_size)
        return NULL;
    char *guard = guards_take(round_up(request->size, page_size));
    char *p = guard ? guard - round_up(request->size, request->alignment) : NULL;
    return p ? with_zones(SHAPE_GUARDED, p, request->size) : NULL;
}

bool shape_enlarge(Record *record, size_t size) {
    char *carrier = carrier_of(record);
    if (end_zone(SHAPE_ZONED, record->address, size).end > carrier + process_find(carrier).usable)
        return false;
    with_zones(SHAPE_ZONED, record->address, size);
    STORE_RELEASE(record->size, size);
    return true;
}

static const char *first_other(Span span, unsigned char byte) {
    const char *at = span.start;
    if (at == span.end ||
        ((unsigned char)*at == byte && memcmp(at, at + 1, span_size(span) - 1) == 0))
        return NULL;
    while (at < span.end - 1 && (unsigned char)*at == byte)
        at++;
    return at;
}

const char *shape_check_zones(const Record *record) {
    if (record->shape == SHAPE_BARE)
        return NULL;
    const char *changed =
        first_other(end_zone(record->shape, record->address, record->size), ZONE_BYTE)
            ?: first_other(front_zone(record->shape, record->address), ZONE_BYTE);
    if (changed)
        with_zones(record->shape, record->address, record->size);
    return changed;
}

/* Empty, at the block's end, if all of it is filled. */
static Span released_part(const Record *record) {
    char *end = record->address + record->size;
    if (record->size < 4 * FILLED_END)
        return (Span){end, end};
    return (Span){align_up(record->address + FILLED_END, page_size),
                  align_down(end - FILLED_END, page_size)};
}

static Span pages_of(const Record *record) {
    return (Span){align_down(record->address, page_size),
                  align_up(record->address + record->size, page_size)};
}

void shape_poison(const Record *record) {
    Span released = released_part(record);
    /* A program may free a huge block with pages that it has protected. */
    if (span_size(released) > 0)
        mprotect(pages_of(record).start, span_size(pages_of(record)), PROT_READ | PROT_WRITE);
    if (record->shape == SHAPE_GUARDED) {
        guards_hide(pages_of(record));
        return;
    }
    fill((Span){record->address, released.start}, FREED_BYTE);
    fill((Span){released.end, record->address + record->size}, FREED_BYTE);
    if (span_size(released) > 0 && !kernel_zero(released))
        fill(released, 0);
}

static const char *first_not_zero(Span pages) {
    unsigned char is_resident[RESIDENCY_CHUNK / SMALLEST_PAGE];
    for (char *start = pages.start; start < pages.end; start += RESIDENCY_CHUNK) {
        Span part = {start, start + min_size(RESIDENCY_CHUNK, (size_t)(pages.end - start))};
        bool is_known = kernel_residency(part, is_resident);
        for (size_t i = 0; i < span_size(part) >> page_shift; i++) {
            Span page = {start + (i << page_shift), start + ((i + 1) << page_shift)};
            const char *changed = !is_known || is_resident[i] & 1 ? first_other(page, 0) : NULL;
            if (changed)
                return changed;
        }
    }
    return NULL;
}

const char *shape_check_freed(const Record *record) {
    if (record->shape == SHAPE_GUARDED)
        return NULL;
    Span released = released_part(record);
    return first_other((Span){record->address, released.start}, FREED_BYTE)
               ?: first_not_zero(released)
               ?: first_other((Span){released.end, record->address + record->size}, FREED_BYTE)
               ?: shape_check_zones(record);
}

/* What has been given back still takes address space and page tables. */
size_t shape_cost(const Record *record) {
    size_t absent =
        record->shape == SHAPE_GUARDED ? record->size : span_size(released_part(record));
    size_t front = record->shape == SHAPE_GUARDED ? 0 : (size_t)1 << record->alignment_shift;
    return front + FRONT_ZONE + size_with_end_zone(record->size) - absent + absent / 64;
}

void shape_release(const Record *record) {
    if (record->shape == SHAPE_GUARDED) {
        guards_give(pages_of(record));
        return;
    }
    Fault fault = process_free(carrier_of(record));
    if (fault != FAULT_NONE)
        fault_defer(fault, record->address);
}
