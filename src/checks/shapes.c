#include "checks/shapes.h"

#include <string.h>
#include <sys/mman.h>

#include "checks/guards.h"
#include "checks/pattern.h"

#define FRONT_ZONE (2 * GRANULE)
#define LONGEST_END_ZONE 256

/* Of a larger freed block only so much is filled at each end. The rest is given back, and so must
 * still read as zero. Of a guarded one, so much is kept for a program that goes on using it. */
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

static char *with_zones(Shape shape, char *p, size_t size) {
    pattern_fill(front_zone(shape, p));
    pattern_fill(end_zone(shape, p, size));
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

static Span pages_of(const Record *record) {
    return (Span){align_down(record->address, page_size),
                  align_up(record->address + record->size, page_size)};
}

void shape_make_guarded(Record *record, size_t alignment) {
    bool is_possible = record->size <= IMPOSSIBLE_SIZE && alignment <= page_size;
    char *guard = is_possible ? guards_take(round_up(record->size, page_size)) : NULL;
    if (!guard)
        return;
    record->shape = SHAPE_GUARDED;
    record->address =
        with_zones(SHAPE_GUARDED, guard - round_up(record->size, alignment), record->size);
    guards_label(guard, &(Known){*record, NULL}, (Span){NULL, NULL});
}

bool shape_enlarge(Record *record, size_t size) {
    char *carrier = carrier_of(record);
    if (end_zone(SHAPE_ZONED, record->address, size).end > carrier + process_find(carrier).usable)
        return false;
    with_zones(SHAPE_ZONED, record->address, size);
    STORE_RELEASE(record->size, size);
    return true;
}

const char *shape_check_zones(const Record *record) {
    if (record->shape == SHAPE_BARE)
        return NULL;
    const char *changed =
        pattern_find_change(end_zone(record->shape, record->address, record->size))
            ?: pattern_find_change(front_zone(record->shape, record->address));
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

static size_t size_of_copy(const Record *record) {
    return options.on_error == ON_ERROR_REPORT ? min_size(record->size, FILLED_END) : 0;
}

static void hide(const Known *freed) {
    Request request = plain_request(size_of_copy(&freed->record));
    char *copy = request.size > 0 ? process_allocate(&request) : NULL;
    if (copy)
        memcpy(copy, freed->record.address, request.size);
    Span pages = pages_of(&freed->record);
    guards_label(pages.end, freed, (Span){copy, copy ? copy + request.size : NULL});
    guards_hide(pages);
}

void shape_poison(const Known *freed) {
    const Record *record = &freed->record;
    Span released = released_part(record);
    /* A program may free a huge block with pages that it has protected. */
    if (span_size(released) > 0)
        mprotect(pages_of(record).start, span_size(pages_of(record)), PROT_READ | PROT_WRITE);
    if (record->shape == SHAPE_GUARDED) {
        hide(freed);
        return;
    }
    pattern_fill((Span){record->address, released.start});
    pattern_fill((Span){released.end, record->address + record->size});
    if (span_size(released) > 0 && !kernel_zero(released))
        memset(released.start, 0, span_size(released));
}

static const char *first_not_zero_in_page(const char *page) {
    if (*page == 0 && memcmp(page, page + 1, page_size - 1) == 0)
        return NULL;
    const char *at = page;
    while (at < page + page_size - 1 && *at == 0)
        at++;
    return at;
}

static const char *first_not_zero(Span pages) {
    unsigned char is_resident[RESIDENCY_CHUNK / SMALLEST_PAGE];
    for (char *start = pages.start; start < pages.end; start += RESIDENCY_CHUNK) {
        Span part = {start, start + min_size(RESIDENCY_CHUNK, (size_t)(pages.end - start))};
        bool is_known = kernel_residency(part, is_resident);
        for (size_t i = 0; i < span_size(part) >> page_shift; i++) {
            bool may_be_changed = !is_known || is_resident[i] & 1;
            const char *changed =
                may_be_changed ? first_not_zero_in_page(start + (i << page_shift)) : NULL;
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
    return pattern_find_change((Span){record->address, released.start})
               ?: first_not_zero(released)
               ?: pattern_find_change((Span){released.end, record->address + record->size})
               ?: shape_check_zones(record);
}

/* What has been given back still takes address space and page tables. */
size_t shape_cost(const Record *record) {
    size_t absent = record->shape == SHAPE_GUARDED ? record->size - size_of_copy(record)
                                                   : span_size(released_part(record));
    size_t front = record->shape == SHAPE_GUARDED ? 0 : (size_t)1 << record->alignment_shift;
    return front + FRONT_ZONE + size_with_end_zone(record->size) - absent + absent / 64;
}

void shape_release(const Record *record) {
    char *held =
        record->shape == SHAPE_GUARDED ? guards_give(pages_of(record)).start : carrier_of(record);
    Fault fault = held ? process_free(held) : FAULT_NONE;
    if (fault != FAULT_NONE)
        fault_defer(fault, record->address);
}
