#include "io/module.h"

#include <errno.h>
#include <limits.h>
#include <link.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

/* The loader gives the main program no name. */
static const char *program_path(void) {
    static char path[PATH_MAX];
    static bool claimed;
    static bool known;
    if (!__atomic_exchange_n(&claimed, true, __ATOMIC_RELAXED))
        STORE_RELEASE(known, readlink("/proc/self/exe", path, sizeof path - 1) > 0);
    return LOAD_ACQUIRE(known) ? path : program_invocation_name;
}

bool loader_lock_may_be_lost;

/* The first segment of a library starts with its file's header. */
static struct dl_phdr_info describe_library(const char *path, uintptr_t bias, const void *start) {
    const ElfW(Ehdr) *header = start;
    return (struct dl_phdr_info){.dlpi_addr = bias,
                                 .dlpi_name = path,
                                 .dlpi_phdr = (const void *)((const char *)start + header->e_phoff),
                                 .dlpi_phnum = header->e_phnum};
}

static struct dl_phdr_info describe(const LoadedObject *object) {
    const struct link_map *module = object->link_map;
    if (*module->l_name)
        return describe_library(module->l_name, module->l_addr, object->start);
    return (struct dl_phdr_info){.dlpi_addr = module->l_addr,
                                 .dlpi_name = "",
                                 .dlpi_phdr = (const void *)getauxval(AT_PHDR),
                                 .dlpi_phnum = (ElfW(Half))getauxval(AT_PHNUM)};
}

int modules_visit(int (*visit)(struct dl_phdr_info *, size_t, void *), void *context) {
    if (!loader_lock_may_be_lost || !LIBC_FINDS_OBJECTS || getauxval(AT_BASE) == 0)
        return dl_iterate_phdr(visit, context);
    int result = 0;
    for (const struct link_map *each = libc_first_module(); each && !result; each = each->l_next) {
        LoadedObject object;
        if (libc_find_object(each->l_ld, &object)) {
            struct dl_phdr_info info = describe(&object);
            result = visit(&info, sizeof info, context);
        }
    }
    return result;
}

static Span segment_span(const struct dl_phdr_info *info, const ElfW(Phdr) * header) {
    char *start = (char *)(info->dlpi_addr + header->p_vaddr);
    return (Span){start, start + header->p_memsz};
}

static Span find_build_id(const struct dl_phdr_info *info) {
    for (size_t i = 0; i < info->dlpi_phnum; i++) {
        if (info->dlpi_phdr[i].p_type != PT_NOTE)
            continue;
        Span notes = segment_span(info, &info->dlpi_phdr[i]);
        for (char *at = notes.start; at + sizeof(ElfW(Nhdr)) <= notes.end;) {
            const ElfW(Nhdr) *note = (const void *)at;
            char *content = at + sizeof *note + round_up(note->n_namesz, 4);
            at = content + round_up(note->n_descsz, 4);
            if (note->n_type == NT_GNU_BUILD_ID && at <= notes.end)
                return (Span){content, content + note->n_descsz};
        }
    }
    return (Span){NULL, NULL};
}

typedef struct Search {
    const void *address;
    Module *module;
} Search;

static int examine(struct dl_phdr_info *info, size_t info_size, void *context) {
    (void)info_size;
    const Search *search = context;
    for (size_t i = 0; i < info->dlpi_phnum; i++) {
        const ElfW(Phdr) *header = &info->dlpi_phdr[i];
        if (header->p_type != PT_LOAD ||
            !span_contains(segment_span(info, header), search->address))
            continue;
        *search->module = (Module){
            .path = info->dlpi_name,
            .bias = info->dlpi_addr,
            .segment = segment_span(info, header),
            .file_offset = header->p_offset,
            .build_id = find_build_id(info),
        };
        return 1;
    }
    return 0;
}

bool module_find(const void *address, Module *module) {
    Search search = {address, module};
    bool is_found = modules_visit(examine, &search) != 0;
    if (is_found && !*module->path)
        module->path = program_path();
    return is_found;
}

bool module_find_without_waiting(const void *address, Module *module) {
    LoadedObject object;
    if (!libc_find_object(address, &object))
        return !LIBC_FINDS_OBJECTS && module_find(address, module);
    struct dl_phdr_info info = describe(&object);
    return examine(&info, sizeof info, &(Search){address, module}) != 0;
}

bool module_is(const char *path, const char *prefix) {
    const char *slash = strrchr(path, '/');
    return strncmp(slash ? slash + 1 : path, prefix, strlen(prefix)) == 0;
}

typedef struct CodeSearch {
    const char *prefix;
    Span code;
} CodeSearch;

static int examine_name(struct dl_phdr_info *info, size_t info_size, void *context) {
    (void)info_size;
    CodeSearch *search = context;
    for (size_t i = 0; module_is(info->dlpi_name, search->prefix) && i < info->dlpi_phnum; i++)
        if (info->dlpi_phdr[i].p_type == PT_LOAD && (info->dlpi_phdr[i].p_flags & PF_X))
            search->code = segment_span(info, &info->dlpi_phdr[i]);
    return search->code.start != NULL;
}

Span module_code(const char *prefix) {
    CodeSearch search = {prefix, {NULL, NULL}};
    modules_visit(examine_name, &search);
    return search.code;
}

bool module_is_loader(const void *code) {
    static Span known;
    uintptr_t base = LOAD_ACQUIRE(known.end) ? 0 : getauxval(AT_BASE);
    if (base != 0) {
        struct dl_phdr_info info = describe_library("", base, (const void *)base);
        CodeSearch search = {"", {NULL, NULL}};
        examine_name(&info, sizeof info, &search);
        STORE(known.start, search.code.start);
        STORE_RELEASE(known.end, search.code.end);
    }
    char *end = LOAD_ACQUIRE(known.end);
    return end && span_contains((Span){LOAD(known.start), end}, code);
}
