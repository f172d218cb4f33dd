#include "checks/stack_notes.h"

/* The function's name serves if its file is gone when mm-check looks. */
void note_stack(Note *note, const char *title, const Symbols *symbols, const Origin *origin) {
    note_text(note, "stack", title);
    note_text(note, "entry", origin->function);
    for (size_t i = 0; symbols && i < origin->depth; i++) {
        const Symbol *symbol = symbols_find(symbols, origin->frames[i]);
        const Module *module = symbol->image ? &symbol->image->module : &(Module){0};
        note_text(note, "module", module->path);
        note_text(note, "function", symbol->function);
        note_number(note, "frame", (uintptr_t)symbol->address - module->bias);
    }
}
