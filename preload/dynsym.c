#include "preload/dynsym.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>

#include "memory/kernel.h"

typedef ElfW(Phdr) Segment;

Name name_of(const char *text) {
    Name name = {text, 0, 5381};
    while (text[name.length] != '\0' && text[name.length] != '\n')
        name.gnu_hash = name.gnu_hash * 33 + (uint8_t)text[name.length++];
    return name;
}

static uint32_t sysv_hash_of(Name name) {
    uint32_t hash = 0;
    for (size_t i = 0; i < name.length; i++) {
        hash = hash * 16 + (uint8_t)name.text[i];
        hash ^= hash >> 24 & 0xf0;
    }
    return hash & 0x0fffffff;
}

static Span span_of(const struct dl_phdr_info *module, const Segment *segment) {
    char *start = (char *)(module->dlpi_addr + segment->p_vaddr);
    return (Span){start, start + segment->p_memsz};
}

static const Segment *segment_holding(const struct dl_phdr_info *module, const void *address) {
    for (const Segment *each = module->dlpi_phdr; each < module->dlpi_phdr + module->dlpi_phnum;
         each++)
        if (each->p_type == PT_LOAD && span_contains(span_of(module, each), address))
            return each;
    return NULL;
}

/* glibc relocates these entries, unless they are read-only. musl never does. */
static void *pointer_in(const struct dl_phdr_info *module, const ElfW(Dyn) * entry) {
    void *as_it_is = (void *)entry->d_un.d_ptr;
    return segment_holding(module, as_it_is) ? as_it_is
                                             : (void *)(module->dlpi_addr + entry->d_un.d_ptr);
}

static SymbolTable table_of(const struct dl_phdr_info *module) {
    SymbolTable table = {.module = module};
    for (size_t i = 0; i < module->dlpi_phnum; i++)
        if (module->dlpi_phdr[i].p_type == PT_DYNAMIC)
            table.dynamic = (const void *)span_of(module, &module->dlpi_phdr[i]).start;
    for (const ElfW(Dyn) *entry = table.dynamic; entry && entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag == DT_SYMTAB)
            table.symbols = pointer_in(module, entry);
        else if (entry->d_tag == DT_STRTAB)
            table.names = pointer_in(module, entry);
        else if (entry->d_tag == DT_GNU_HASH)
            table.gnu_hash = pointer_in(module, entry);
        else if (entry->d_tag == DT_HASH)
            table.sysv_hash = pointer_in(module, entry);
    }
    return table;
}

typedef struct Visitor {
    bool (*visit)(const SymbolTable *, void *);
    void *context;
} Visitor;

static int visit_module(struct dl_phdr_info *module, size_t size, void *context) {
    (void)size;
    const Visitor *visitor = context;
    SymbolTable table = table_of(module);
    return table.symbols && table.names && visitor->visit(&table, visitor->context);
}

void dynsym_visit(bool (*visit)(const SymbolTable *, void *), void *context) {
    dl_iterate_phdr(visit_module, &(Visitor){visit, context});
}

static bool defines(const SymbolTable *table, const Symbol *symbol, Name name) {
    const char *text = table->names + symbol->st_name;
    return symbol->st_shndx != SHN_UNDEF && strncmp(text, name.text, name.length) == 0 &&
           text[name.length] == '\0';
}

static Symbol *find_by_gnu_hash(const SymbolTable *table, Name name, const Symbol *after) {
    const struct {
        uint32_t buckets, first_symbol, filter_words, filter_shift;
        uint64_t filter[];
    } *header = (const void *)table->gnu_hash;
    uint32_t hash = name.gnu_hash;
    if (header->buckets == 0 ||
        !(header->filter[hash / 64 & (header->filter_words - 1)] >> hash % 64 & 1))
        return NULL;
    const uint32_t *buckets = (const uint32_t *)(header->filter + header->filter_words);
    const uint32_t *hashes = buckets + header->buckets;
    for (uint32_t index = buckets[hash % header->buckets]; index != 0;) {
        uint32_t its_hash = hashes[index - header->first_symbol];
        Symbol *symbol = &table->symbols[index];
        if ((its_hash | 1) == (hash | 1) && (!after || symbol > after) &&
            defines(table, symbol, name))
            return symbol;
        index = its_hash & 1 ? 0 : index + 1; /* the low bit ends a chain */
    }
    return NULL;
}

static Symbol *find_by_sysv_hash(const SymbolTable *table, Name name, const Symbol *after) {
    uint32_t bucket_count = table->sysv_hash[0];
    const uint32_t *buckets = table->sysv_hash + 2;
    const uint32_t *chains = buckets + bucket_count;
    uint32_t index = after              ? chains[after - table->symbols]
                     : bucket_count > 0 ? buckets[sysv_hash_of(name) % bucket_count]
                                        : 0;
    while (index != 0 && !defines(table, &table->symbols[index], name))
        index = chains[index];
    return index != 0 ? &table->symbols[index] : NULL;
}

Symbol *dynsym_find(const SymbolTable *table, Name name, const Symbol *after) {
    return table->gnu_hash    ? find_by_gnu_hash(table, name, after)
           : table->sysv_hash ? find_by_sysv_hash(table, name, after)
                              : NULL;
}

void *dynsym_address(const SymbolTable *table, const char *name) {
    const Symbol *symbol = dynsym_find(table, name_of(name), NULL);
    return symbol ? (void *)(table->module->dlpi_addr + symbol->st_value) : NULL;
}

typedef struct Search {
    const char *name;
    void *address;
} Search;

/* An entry that has been taken over leads out of its module. */
static bool search_module(const SymbolTable *table, void *context) {
    Search *search = context;
    void *address = dynsym_address(table, search->name);
    if (address && !dynsym_is_own(table) && dynsym_module_holds(table, address))
        search->address = address;
    return search->address != NULL;
}

void *dynsym_look_up(const char *name) {
    Search search = {name, NULL};
    dynsym_visit(search_module, &search);
    return search.address;
}

bool dynsym_module_holds(const SymbolTable *table, const void *address) {
    return segment_holding(table->module, address) != NULL;
}

bool dynsym_is_own(const SymbolTable *table) {
    return dynsym_module_holds(table, (const void *)search_module);
}

bool dynsym_is_libcs(const SymbolTable *table) {
    return dynsym_address(table, "__errno_location") && dynsym_address(table, "malloc");
}

bool dynsym_module_needs(const SymbolTable *table, const char *prefix) {
    for (const ElfW(Dyn) *entry = table->dynamic; entry->d_tag != DT_NULL; entry++)
        if (entry->d_tag == DT_NEEDED &&
            strncmp(table->names + entry->d_un.d_val, prefix, strlen(prefix)) == 0)
            return true;
    return false;
}

/* The whole segment, so that its mapping is not split. It may have code in it. */
bool dynsym_set_writable(const SymbolTable *table, bool is_writable) {
    const Segment *segment = segment_holding(table->module, table->symbols);
    /* patchelf moves tables to writable segments, of which the loader may have protected any part.
     */
    if (!segment || segment->p_flags & PF_W)
        return false;
    Span span = span_of(table->module, segment);
    char *start = align_down(span.start, page_size);
    int protection =
        PROT_READ | (segment->p_flags & PF_X ? PROT_EXEC : 0) | (is_writable ? PROT_WRITE : 0);
    int saved_errno = errno;
    bool is_done = mprotect(start, (size_t)(span.end - start), protection) == 0;
    errno = saved_errno;
    return is_done;
}
