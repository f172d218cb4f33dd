/* Names the frames of a set of call stacks, from the symbol tables in the modules' files. All
 * frames are looked up together, so each table is read once. */
#pragma once

#include "io/module.h"
#include "io/writer.h"
#include "traces/origins.h"

typedef struct Image {
    Module module;
    Span file; /* mapped, because the names point into it */
} Image;

typedef struct Symbol {
    const char *address;
    const Image *image;   /* NULL for generated code */
    const char *function; /* NULL if the file does not say */
} Symbol;

typedef struct Symbols {
    Symbol *symbols; /* in address order */
    size_t count;
    Image *images;
    size_t image_count;
    size_t mapped_size;
} Symbols;

/* False when there is no memory. An origin may be NULL. Call this during own work, with no lock
 * held. */
bool symbols_resolve(Symbols *symbols, const Origin *const *origins, size_t count);

/* The address is a frame of one of the origins. */
const Symbol *symbols_find(const Symbols *symbols, const char *address);

/* One line for each frame. */
void symbols_print(Writer *writer, const Symbols *symbols, const Origin *origin);

void symbols_free(const Symbols *symbols);
