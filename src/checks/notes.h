/* Tells mm-check something. A note is its kind and then names and values in turn, each ended by a
 * zero byte; scripts/mmtools/check/log.py reads them. Nothing here allocates or takes a lock. */
#pragma once

#include <stdio.h>
#include <string.h>

#include "checks/link.h"

static inline void note_add(Note *note, const char *word) {
    mm_check_link.add_to_note(note, word, strlen(word) + 1);
}

static inline void note_begin(Note *note, const char *kind) {
    memset(note, 0, offsetof(Note, bytes));
    note_add(note, kind);
}

static inline void note_text(Note *note, const char *name, const char *text) {
    note_add(note, name);
    note_add(note, text ?: "");
}

static inline void note_number(Note *note, const char *name, size_t number) {
    char digits[24];
    (void)snprintf(digits, sizeof digits, "%zu", number);
    note_text(note, name, digits);
}

static inline void note_send(Note *note) {
    mm_check_link.send_note(note, NOTE_ENDS);
}

/* One with no more than a text and a number. It has a frame of its own, since a note is large. */
static NOINLINE __attribute__((unused)) void tell_tool(const char *kind, const char *text,
                                                       size_t number) {
    Note note;
    note_begin(&note, kind);
    note_text(&note, "text", text);
    note_number(&note, "number", number);
    note_send(&note);
}
