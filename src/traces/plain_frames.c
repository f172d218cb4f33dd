#include "traces/plain_frames.h"

#include <link.h>
#include <string.h>
#include <sys/auxv.h>

#include "memory/kernel.h"
#include "traces/frame_rule.h"

#if defined(__x86_64__)

#define MEMOS 2048
#define LASTING_BITS 14
#define LASTING_RULES ((size_t)1 << LASTING_BITS)

/* The .eh_frame_hdr section, as linkers write it. Its addresses count from its own start. */
typedef struct Index {
    uint8_t format[4];
    int32_t tables;
    uint32_t count;
    struct {
        int32_t function;
        int32_t description;
    } rows[];
} Index;

/* What was last found for an address with this hash. Threads overwrite each other's, and another
 * library may come to lie at an address, so each use checks it against the tables. */
typedef struct Memo {
    size_t row;
    uint64_t rule;
    uint64_t proof; /* the rule, mixed with the fingerprint of what it was read from */
} Memo;

_Static_assert(sizeof(FrameRule) == sizeof(uint64_t), "a rule must fit a memo");

/* A rule and its address in one word, which threads cannot tear. */
typedef union Step {
    uint64_t word;
    struct {
        uint64_t high_address : 48 - LASTING_BITS;
        uint64_t has_caller : 1;
        uint64_t top_is_from_frame_pointer : 1;
        uint64_t frame_pointer_at : 8;
        uint64_t top_offset : 20;
    };
} Step;

static Memo *memos;
static Step *lasting; /* for modules that are never unloaded, and so need no check */

/* The last row that starts at or below this offset, or else the first. */
static size_t find_row(const Index *index, ptrdiff_t offset, Memo *memo) {
    size_t row = LOAD(memo->row);
    if (row + 1 < index->count && index->rows[row].function <= offset &&
        offset < index->rows[row + 1].function)
        return row;
    row = 0;
    for (size_t left = index->count; left > 1; left -= left / 2)
        row += index->rows[row + left / 2].function <= offset ? left / 2 : 0;
    STORE(memo->row, row);
    return row;
}

/* Never 0, and quick even where the description is long. */
static uint64_t fingerprint_of(const uint8_t *bytes, size_t size, size_t offset) {
    uint64_t hash = offset * GOLDEN_RATIO;
    for (size_t at = 0; at < size; at += sizeof hash) {
        uint64_t word;
        memcpy(&word, bytes + min_size(at, size - sizeof word), sizeof word);
        hash = (hash ^ hash >> 32 ^ word) * GOLDEN_RATIO;
    }
    return hash | 1;
}

static bool find_rule(const Index *index, const char *address, FrameRule *rule) {
    static const uint8_t usual[] = {1, 0x1b, 0x03, 0x3b}; /* version 1, and 32 bits throughout */
    if (!index || memcmp(index->format, usual, sizeof usual) != 0 || index->count == 0)
        return false;
    Memo *memo = &memos[hash_word((uintptr_t)address) % MEMOS];
    ptrdiff_t in_index = (ptrdiff_t)((uintptr_t)address - (uintptr_t)index);
    size_t row = find_row(index, in_index, memo);
    size_t offset = (size_t)(in_index - index->rows[row].function);
    const uint8_t *description = (const uint8_t *)index + index->rows[row].description;
    uint32_t length;
    memcpy(&length, description, sizeof length);
    if (length < sizeof(uint64_t) || length == UINT32_MAX)
        return false;
    uint64_t fingerprint = fingerprint_of(description + sizeof length, length, offset);
    uint64_t bits = LOAD(memo->rule);
    memcpy(rule, &bits, sizeof bits);
    if (LOAD(memo->proof) == (fingerprint ^ bits))
        return true;
    if (!frame_rule_read(description, offset, rule))
        return false;
    memcpy(&bits, rule, sizeof bits);
    STORE(memo->rule, bits);
    STORE(memo->proof, fingerprint ^ bits);
    return true;
}

/* What the loader lists before itself was there when the program started. */
static bool is_never_unloaded(const struct link_map *module) {
    LoadedObject loader;
    if (!libc_find_object((void *)getauxval(AT_BASE), &loader))
        return *module->l_name == '\0';
    const struct link_map *each = loader.link_map;
    while (each && each != module)
        each = each->l_prev;
    return each != NULL;
}

static Step *place_of(const char *address) {
    return &lasting[((uintptr_t)address ^ (uintptr_t)address >> LASTING_BITS) % LASTING_RULES];
}

/* The module of the last frame that was looked up. */
typedef struct Place {
    LoadedObject module;
    bool is_lasting;
} Place;

/* 0 if the frame is not plain. */
static NOINLINE Step look_up(char *address, Place *place) {
    LoadedObject *module = &place->module;
    if (!span_contains((Span){module->start, module->end}, address)) {
        if (!libc_find_object(address, module))
            return (Step){0};
        place->is_lasting = is_never_unloaded(module->link_map);
    }
    FrameRule rule;
    if (!find_rule(module->unwind_index, address, &rule))
        return (Step){0};
    Step step = {.high_address = (uintptr_t)address >> LASTING_BITS,
                 .has_caller = rule.return_address_at,
                 .top_is_from_frame_pointer = rule.top_register == FRAME_POINTER,
                 .frame_pointer_at = rule.frame_pointer_at,
                 .top_offset = rule.top_offset};
    if (step.top_offset != rule.top_offset || step.has_caller != rule.return_address_at)
        return (Step){0};
    if (place->is_lasting)
        STORE(place_of(address)->word, step.word);
    return step;
}

NOINLINE Unwound plain_frames_unwind(void **frames, size_t capacity) {
    if (!HAS_PLAIN_FRAMES || !ENSURE_TABLE(memos, MEMOS) || !ENSURE_TABLE(lasting, LASTING_RULES))
        return (Unwound){0, false};
    /* Asking for this makes the compiler push the caller's, just below the return address. */
    char *const *own_frame = __builtin_frame_address(0);
    char *frame_pointer = own_frame[0];
    char *address = own_frame[1];
    char *const *top = own_frame + 2;
    Place place = {0};
    size_t count = 0;
    while (address) {
        frames[count++] = address--; /* a call may be its function's last instruction */
        if (count >= capacity)
            break;
        Step step = {LOAD(place_of(address)->word)};
        if (UNLIKELY(step.high_address != (uintptr_t)address >> LASTING_BITS))
            step = look_up(address, &place);
        if (UNLIKELY(step.word == 0))
            return (Unwound){count, false};
        const char *base = step.top_is_from_frame_pointer ? frame_pointer : (const char *)top;
        top = (char *const *)(base + step.top_offset);
        address = step.has_caller ? top[-1] : NULL;
        if (address && step.frame_pointer_at)
            frame_pointer = *(top - step.frame_pointer_at);
    }
    return (Unwound){count, true};
}

#else

Unwound plain_frames_unwind(void **frames, size_t capacity) {
    (void)frames;
    (void)capacity;
    return (Unwound){0, false};
}

#endif
