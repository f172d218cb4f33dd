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
            .path = *info->dlpi_name ? info->dlpi_name : program_path(),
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
    return dl_iterate_phdr(examine, &search) != 0;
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
    dl_iterate_phdr(examine_name, &search);
    return search.code;
}

bool module_is_loader(const void *code) {
    static Span known;
    Module module;
    if (!LOAD_ACQUIRE(known.end) && getauxval(AT_BASE) != 0 && module_find(code, &module) &&
        module.bias == getauxval(AT_BASE)) {
        STORE(known.start, module.segment.start);
        STORE_RELEASE(known.end, module.segment.end);
    }
    char *end = LOAD_ACQUIRE(known.end);
    return end && span_contains((Span){LOAD(known.start), end}, code);
}
