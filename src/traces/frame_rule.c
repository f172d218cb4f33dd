#include "traces/frame_rule.h"

#include <string.h>

/* DWARF's instructions. The last three have an operand in their low bits. */
enum {
    NOP = 0x00,
    ADVANCE_1 = 0x02,
    ADVANCE_2 = 0x03,
    ADVANCE_4 = 0x04,
    UNDEFINED = 0x07,
    REMEMBER = 0x0a,
    RECALL = 0x0b,
    TOP = 0x0c,
    TOP_REGISTER = 0x0d,
    TOP_OFFSET = 0x0e,
    ARGUMENT_SIZE = 0x2e,
    ADVANCE = 0x40,
    SAVED = 0x80,
    RESTORED = 0xc0,
};
#define OPERAND_BITS 0x3f
#define RELATIVE_32_BITS 0x1b
#define MOST_REMEMBERED 4

typedef const uint8_t *Cursor;

static size_t read_fixed(Cursor *at, size_t size) {
    size_t value = 0;
    for (size_t i = 0; i < size; i++)
        value |= (size_t) * (*at)++ << 8 * i;
    return value;
}

static size_t read_number(Cursor *at) {
    size_t value = 0;
    for (unsigned shift = 0;; shift = (shift + 7) % 64) {
        value |= (size_t)(**at & 0x7f) << shift;
        if (*(*at)++ < 0x80)
            return value;
    }
}

static bool read_top_register(Cursor *at, FrameRule *rule) {
    size_t number = read_number(at);
    rule->top_register = (uint8_t)number;
    return number == STACK_POINTER || number == FRAME_POINTER;
}

static bool read_top_offset(Cursor *at, FrameRule *rule) {
    size_t offset = read_number(at);
    rule->top_offset = (uint32_t)offset;
    return offset <= UINT32_MAX;
}

static bool note_saved(FrameRule *rule, size_t number, size_t words) {
    if (number == FRAME_POINTER)
        rule->frame_pointer_at = (uint8_t)words;
    if (number == RETURN_ADDRESS)
        rule->return_address_at = (uint8_t)words;
    return number != STACK_POINTER && words <= UINT8_MAX;
}

/* Carries out the instructions that hold `offset` bytes into the function. */
static bool follow(Cursor at, Cursor end, size_t offset, FrameRule *rule) {
    FrameRule remembered[MOST_REMEMBERED];
    size_t depth = 0;
    bool is_plain = true;
    for (size_t reached = 0; is_plain && at < end && reached <= offset;) {
        uint8_t code = *at++;
        size_t operand = code & OPERAND_BITS;
        switch (code > OPERAND_BITS ? code - operand : code) {
        case NOP:
            break;
        case ADVANCE:
            reached += operand;
            break;
        case ADVANCE_1:
        case ADVANCE_2:
        case ADVANCE_4:
            reached += read_fixed(&at, (size_t)1 << (code - ADVANCE_1));
            break;
        case SAVED: {
            size_t words = read_number(&at);
            is_plain = words > 0 && note_saved(rule, operand, words);
            break;
        }
        case RESTORED:
            is_plain = operand != RETURN_ADDRESS && note_saved(rule, operand, 0);
            break;
        case UNDEFINED:
            is_plain = read_number(&at) == RETURN_ADDRESS;
            rule->return_address_at = 0;
            break;
        case REMEMBER:
            if ((is_plain = depth < MOST_REMEMBERED))
                remembered[depth++] = *rule;
            break;
        case RECALL:
            if ((is_plain = depth > 0))
                *rule = remembered[--depth];
            break;
        case TOP:
            is_plain = read_top_register(&at, rule) && read_top_offset(&at, rule);
            break;
        case TOP_REGISTER:
            is_plain = read_top_register(&at, rule);
            break;
        case TOP_OFFSET:
            is_plain = read_top_offset(&at, rule);
            break;
        case ARGUMENT_SIZE:
            read_number(&at);
            break;
        default:
            is_plain = false;
        }
    }
    return is_plain;
}

/* The part that many functions share: its version, letters that name its extra fields, the units of
 * code and of the stack, the return address's number, the extra fields, and instructions. */
static bool follow_common_part(Cursor at, FrameRule *rule) {
    static const uint8_t usual[] = {'R', '\0', 1, 0x78 /* -8 */, RETURN_ADDRESS};
    size_t length = read_fixed(&at, 4);
    Cursor end = at + length;
    at += 4;
    if (length == UINT32_MAX || *at++ != 1 || *at != 'z')
        return false;
    while (at[1] != '\0')
        at++;
    if (memcmp(at, usual, sizeof usual) != 0)
        return false;
    at += sizeof usual;
    size_t extra = read_number(&at);
    return at[extra - 1] == RELATIVE_32_BITS && follow(at + extra, end, 0, rule);
}

bool frame_rule_read(const uint8_t *description, size_t offset, FrameRule *rule) {
    Cursor at = description;
    size_t length = read_fixed(&at, 4);
    Cursor start = at;
    Cursor common_part = start - read_fixed(&at, 4);
    at += 4; /* the function's address */
    *rule = (FrameRule){0};
    if (!follow_common_part(common_part, rule) || offset >= read_fixed(&at, 4))
        return false;
    size_t extra = read_number(&at);
    return follow(at + extra, start + length, offset, rule) && rule->top_register != 0;
}
