#include "traces/symbols.h"

#include <stdlib.h>
#include <string.h>

#include "io/elf.h"
#include "memory/kernel.h"
#include "traces/plug_ins.h"

#define MOST_IMAGES 1024

static Symbol *first_at_or_above(Symbol *low, const Symbol *high, uintptr_t address) {
    while (low < high) {
        Symbol *middle = low + (high - low) / 2;
        if ((uintptr_t)middle->address < address)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const Symbol *symbols_find(const Symbols *symbols, const char *address) {
    return first_at_or_above(symbols->symbols, symbols->symbols + symbols->count,
                             (uintptr_t)address);
}

/* The symbols of one image. */
typedef struct Range {
    Symbol *first;
    const Symbol *end;
} Range;

/* Of several names for one function, the shortest is usually the public one. */
static void name_frames(ElfFunction function, void *context) {
    const Range *range = context;
    uintptr_t start = range->first->image->module.bias + function.address;
    for (Symbol *symbol = first_at_or_above(range->first, range->end, start);
         symbol < range->end && (uintptr_t)symbol->address - start < function.size; symbol++)
        if (!symbol->function || strlen(function.name) < strlen(symbol->function))
            symbol->function = function.name;
}

static int by_address(const void *a, const void *b) {
    uintptr_t first = (uintptr_t)((const Symbol *)a)->address;
    uintptr_t second = (uintptr_t)((const Symbol *)b)->address;
    return (first > second) - (first < second);
}

/* Stacks share most of their frames, so a small table of recent ones spares the sort much. */
static void collect_frames(Symbols *symbols, const Origin *const *origins, size_t origin_count) {
    const char *recent[512] = {0};
    size_t count = 0;
    for (const Origin *const *origin = origins; origin < origins + origin_count; origin++) {
        for (size_t i = 0; *origin && i < (*origin)->depth; i++) {
            const char *frame = (*origin)->frames[i];
            const char **seen = &recent[hash_word((uintptr_t)frame) % COUNT_OF(recent)];
            if (*seen != frame)
                symbols->symbols[count++].address = *seen = frame;
        }
    }
    qsort(symbols->symbols, count, sizeof(Symbol), by_address);
    for (size_t i = 0; i < count; i++)
        if (i == 0 || symbols->symbols[i].address != symbols->symbols[i - 1].address)
            symbols->symbols[symbols->count++] = symbols->symbols[i];
}

bool symbols_resolve(Symbols *symbols, const Origin *const *origins, size_t count) {
    plug_ins_catch_up();
    /* One more, which symbols_find gives for a frame that has changed since. */
    size_t size = MOST_IMAGES * sizeof(Image) + sizeof(Symbol);
    for (size_t i = 0; i < count; i++)
        size += origins[i] ? origins[i]->depth * sizeof(Symbol) : 0;
    Image *images = kernel_map(size);
    if (!images)
        return false;
    *symbols = (Symbols){(Symbol *)(images + MOST_IMAGES), 0, images, 0, size};
    collect_frames(symbols, origins, count);

    const Symbol *end = symbols->symbols + symbols->count;
    for (Symbol *symbol = symbols->symbols; symbol < end && symbols->image_count < MOST_IMAGES;) {
        Image *image = &images[symbols->image_count];
        symbol->function = symbol->address == CUT_FRAME ? "(cut)" : NULL;
        if (!plug_ins_find_module(symbol->address, &image->module)) {
            symbol++;
            continue;
        }
        symbols->image_count++;
        image->file = elf_map(image->module.path);
        Symbol *first = symbol;
        for (; symbol < end && span_contains(image->module.segment, symbol->address); symbol++)
            symbol->image = image;
        elf_visit_functions(image->file, name_frames, &(Range){first, symbol});
    }
    return true;
}

void symbols_print(Writer *writer, const Symbols *symbols, const Origin *origin) {
    for (size_t i = 0; i < origin->depth; i++) {
        const Symbol *symbol = symbols_find(symbols, origin->frames[i]);
        writer_print(writer, "    #%-2zu %.1500s ", i, symbol->function ? symbol->function : "?");
        if (symbol->image)
            writer_print(writer, "(%s+0x%zx)\n", symbol->image->module.path,
                         (size_t)((uintptr_t)symbol->address - symbol->image->module.bias));
        else
            writer_print(writer, "(%p)\n", (const void *)symbol->address);
    }
}

void symbols_free(const Symbols *symbols) {
    for (size_t i = 0; i < symbols->image_count; i++)
        elf_unmap(symbols->images[i].file);
    kernel_unmap(symbols->images, symbols->mapped_size);
}
