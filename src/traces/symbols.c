#include "traces/symbols.h"

#include <fcntl.h>
#include <link.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "memory/kernel.h"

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

static Span map_file(const char *path) {
    struct stat status;
    char *start = MAP_FAILED;
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd >= 0 && fstat(fd, &status) == 0)
        start = mmap(NULL, (size_t)status.st_size, PROT_READ, MAP_PRIVATE, fd, 0);
    if (fd >= 0)
        close(fd);
    return start == MAP_FAILED ? (Span){NULL, NULL} : (Span){start, start + status.st_size};
}

/* NULL unless all of it is inside the file, which may have been replaced by anything. */
static const void *file_part(Span file, size_t offset, size_t size) {
    return offset <= span_size(file) && size <= span_size(file) - offset ? file.start + offset
                                                                         : NULL;
}

static void name_from_table(const Image *image, const ElfW(Shdr) * table,
                            const ElfW(Shdr) * strings, Symbol *first, const Symbol *end) {
    const ElfW(Sym) *entries = file_part(image->file, table->sh_offset, table->sh_size);
    const char *names = file_part(image->file, strings->sh_offset, strings->sh_size);
    if (!entries || !names || strings->sh_size == 0 || names[strings->sh_size - 1] != '\0')
        return;
    for (size_t i = 0; i < table->sh_size / sizeof *entries; i++) {
        const ElfW(Sym) *entry = &entries[i];
        if (ELF64_ST_TYPE(entry->st_info) != STT_FUNC || entry->st_name >= strings->sh_size)
            continue;
        const char *name = names + entry->st_name;
        uintptr_t start = image->module.bias + entry->st_value;
        /* Of several names for one function, the shortest is usually the public one. */
        for (Symbol *symbol = first_at_or_above(first, end, start);
             symbol < end && (uintptr_t)symbol->address - start < entry->st_size; symbol++)
            if (!symbol->function || strlen(name) < strlen(symbol->function))
                symbol->function = name;
    }
}

static void name_functions(const Image *image, Symbol *first, const Symbol *end) {
    const ElfW(Ehdr) *header = file_part(image->file, 0, sizeof *header);
    if (!header || memcmp(header->e_ident, ELFMAG, SELFMAG) != 0)
        return;
    const ElfW(Shdr) *sections =
        file_part(image->file, header->e_shoff, header->e_shnum * sizeof *sections);
    for (size_t i = 0; sections && i < header->e_shnum; i++)
        if ((sections[i].sh_type == SHT_SYMTAB || sections[i].sh_type == SHT_DYNSYM) &&
            sections[i].sh_link < header->e_shnum)
            name_from_table(image, &sections[i], &sections[sections[i].sh_link], first, end);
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
    size_t size = MOST_IMAGES * sizeof(Image) + count * DEEPEST_TRACE * sizeof(Symbol);
    Image *images = kernel_map(size);
    if (!images)
        return false;
    *symbols = (Symbols){(Symbol *)(images + MOST_IMAGES), 0, images, 0, size};
    collect_frames(symbols, origins, count);

    const Symbol *end = symbols->symbols + symbols->count;
    for (Symbol *symbol = symbols->symbols; symbol < end && symbols->image_count < MOST_IMAGES;) {
        Image *image = &images[symbols->image_count];
        if (!module_find(symbol->address, &image->module)) {
            symbol++;
            continue;
        }
        symbols->image_count++;
        image->file = map_file(image->module.path);
        Symbol *first = symbol;
        for (; symbol < end && span_contains(image->module.segment, symbol->address); symbol++)
            symbol->image = image;
        name_functions(image, first, symbol);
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
        if (symbols->images[i].file.start)
            munmap(symbols->images[i].file.start, span_size(symbols->images[i].file));
    kernel_unmap(symbols->images, symbols->mapped_size);
}
