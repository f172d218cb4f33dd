/* Reads, from a function's description in x86-64's .eh_frame, how to get from its frame to its
 * caller's. It knows only what compilers emit for ordinary functions. */
#pragma once

#include "base/common.h"

/* A frame's top is its caller's stack pointer. Saved values lie so many words below it. */
typedef struct FrameRule {
    uint32_t top_offset;
    uint8_t top_register;
    uint8_t frame_pointer_at;  /* 0 if the register still has the caller's value */
    uint8_t return_address_at; /* 0 in the outermost frame */
    uint8_t unused;
} FrameRule;

/* DWARF's numbers. */
enum { FRAME_POINTER = 6, STACK_POINTER = 7, RETURN_ADDRESS = 16 };

/* The rule `offset` bytes into the function. False past its end, or if the rule is unusual. */
bool frame_rule_read(const uint8_t *description, size_t offset, FrameRule *rule);
