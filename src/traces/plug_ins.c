#include "traces/plug_ins.h"

#include <limits.h>
#include <link.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "memory/kernel.h"
#include "traces/origins.h"

#define MOST_FILES 4096
#define MADE_UP ((uintptr_t)1 << 62)
#define FILE_SPAN ((uintptr_t)1 << 40)

/* A library that is loaded or has been. Its number stays the same if it is opened again. */
typedef struct File {
    Span code; /* empty while it is closed */
    uintptr_t bias;
    uint32_t older_origins; /* than its last opening */
    bool is_listed;
    const char *name; /* the loader's, as the end of `path` */
    char path[PATH_MAX];
} File;

/* The loader's lock protects these. */
static File *files;
static size_t file_count;
static unsigned long long changes_seen;

static Span code_of(const struct dl_phdr_info *info) {
    Span code = {NULL, NULL};
    for (const ElfW(Phdr) *part = info->dlpi_phdr; part < info->dlpi_phdr + info->dlpi_phnum;
         part++) {
        if (part->p_type == PT_LOAD && part->p_flags & PF_X) {
            code.start = code.start ?: (char *)(info->dlpi_addr + part->p_vaddr);
            code.end = (char *)(info->dlpi_addr + part->p_vaddr + part->p_memsz);
        }
    }
    return code;
}

/* The program may change its folder later. libc's getcwd may allocate. */
static void name_in_full(File *file, const char *name) {
    bool is_relative = *name != '/' && strchr(name, '/');
    size_t length = 0;
    if (is_relative && syscall(SYS_getcwd, file->path, sizeof file->path - 1) > 0) {
        length = strlen(file->path);
        file->path[length++] = '/';
    }
    (void)snprintf(file->path + length, sizeof file->path - length, "%s", name);
    if (length > 0 && access(file->path, F_OK) != 0) {
        memmove(file->path, file->path + length, strlen(file->path + length) + 1);
        length = 0;
    }
    file->name = file->path + length;
}

static int note_listed(struct dl_phdr_info *info, size_t info_size, void *unused) {
    (void)info_size;
    (void)unused;
    for (File *file = files; file < files + file_count; file++) {
        if (file->code.start && file->bias == info->dlpi_addr &&
            strcmp(file->name, info->dlpi_name) == 0) {
            file->is_listed = true;
            return 0;
        }
    }
    if (*info->dlpi_name == '\0' || file_count == MOST_FILES)
        return 0;
    File *fresh = &files[file_count];
    name_in_full(fresh, info->dlpi_name);
    File *file = files;
    while (file < fresh && (file->code.start || strcmp(file->path, fresh->path) != 0))
        file++;
    file->name = file->path + (fresh->name - fresh->path);
    file->code = code_of(info);
    file->bias = info->dlpi_addr;
    file->older_origins = origins_newest()->number;
    file->is_listed = true;
    STORE_RELEASE(file_count, file_count + (file == fresh));
    return 0;
}

static uintptr_t made_up_bias(const File *file) {
    return MADE_UP + (uintptr_t)(file - files) * FILE_SPAN;
}

static void retire(File *file) {
    for (Origin *origin = origins_newest(); origin->number > file->older_origins;
         origin = origin->older)
        for (const char **frame = origin->frames; frame < origin->frames + origin->depth; frame++)
            if (span_contains(file->code, *frame))
                STORE(*frame, (const char *)((uintptr_t)*frame - file->bias + made_up_bias(file)));
    file->code = (Span){NULL, NULL};
}

/* As a callback, this holds the loader's lock, which may be taken twice. */
static int compare_lists(struct dl_phdr_info *first, size_t info_size, void *unused) {
    (void)info_size;
    (void)unused;
    if (first->dlpi_adds + first->dlpi_subs == changes_seen || !ENSURE_TABLE(files, MOST_FILES))
        return 1;
    changes_seen = first->dlpi_adds + first->dlpi_subs;
    for (File *file = files; file < files + file_count; file++)
        file->is_listed = false;
    dl_iterate_phdr(note_listed, NULL);
    for (File *file = files; file < files + file_count; file++)
        if (file->code.start && !file->is_listed)
            retire(file);
    return 1;
}

void plug_ins_notice_call(const void *caller) {
    if (UNLIKELY(libc_loader_is_at_work()) && module_is_loader(caller))
        dl_iterate_phdr(compare_lists, NULL);
}

void plug_ins_catch_up(void) {
    if (LOAD(file_count) > 0 && !loader_lock_may_be_lost)
        dl_iterate_phdr(compare_lists, NULL);
}

bool plug_ins_find_module(const void *address, Module *module) {
    size_t count = LOAD_ACQUIRE(file_count);
    size_t number = ((uintptr_t)address - MADE_UP) / FILE_SPAN;
    if (number < count) {
        uintptr_t bias = made_up_bias(&files[number]);
        *module = (Module){.path = files[number].path,
                           .bias = bias,
                           .segment = {(char *)bias, (char *)(bias + FILE_SPAN)}};
        return true;
    }
    if (!module_find(address, module))
        return false;
    for (size_t i = 0; i < count; i++)
        if (span_contains(files[i].code, address))
            module->path = files[i].path;
    return true;
}
