#include "io/elf.h"

#include <fcntl.h>
#include <link.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "io/module.h"

Span elf_map(const char *path) {
    struct stat status;
    char *start = MAP_FAILED;
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd >= 0 && fstat(fd, &status) == 0)
        start = mmap(NULL, (size_t)status.st_size, PROT_READ, MAP_PRIVATE, fd, 0);
    if (fd >= 0)
        close(fd);
    return start == MAP_FAILED ? (Span){NULL, NULL} : (Span){start, start + status.st_size};
}

void elf_unmap(Span file) {
    if (file.start)
        munmap(file.start, span_size(file));
}

/* NULL unless all of it is inside the file. */
static const void *file_part(Span file, size_t offset, size_t size) {
    return offset <= span_size(file) && size <= span_size(file) - offset ? file.start + offset
                                                                         : NULL;
}

static void visit_table(Span file, const ElfW(Shdr) * table, const ElfW(Shdr) * strings,
                        void (*visit)(ElfFunction, void *), void *context) {
    const ElfW(Sym) *entries = file_part(file, table->sh_offset, table->sh_size);
    const char *names = file_part(file, strings->sh_offset, strings->sh_size);
    if (!entries || !names || strings->sh_size == 0 || names[strings->sh_size - 1] != '\0')
        return;
    for (const ElfW(Sym) *entry = entries; entry < entries + table->sh_size / sizeof *entries;
         entry++)
        if (ELF64_ST_TYPE(entry->st_info) == STT_FUNC && entry->st_shndx != SHN_UNDEF &&
            entry->st_name < strings->sh_size)
            visit((ElfFunction){names + entry->st_name, entry->st_value, entry->st_size}, context);
}

void elf_visit_functions(Span file, void (*visit)(ElfFunction, void *), void *context) {
    const ElfW(Ehdr) *header = file_part(file, 0, sizeof *header);
    if (!header || memcmp(header->e_ident, ELFMAG, SELFMAG) != 0)
        return;
    const ElfW(Shdr) *sections =
        file_part(file, header->e_shoff, header->e_shnum * sizeof *sections);
    for (size_t i = 0; sections && i < header->e_shnum; i++)
        if ((sections[i].sh_type == SHT_SYMTAB || sections[i].sh_type == SHT_DYNSYM) &&
            sections[i].sh_link < header->e_shnum)
            visit_table(file, &sections[i], &sections[sections[i].sh_link], visit, context);
}

static void match_name(ElfFunction function, void *context) {
    ElfFunction *wanted = context;
    if (strcmp(function.name, wanted->name) == 0)
        wanted->address = function.address;
}

void *elf_function_of_program(const char *name) {
    ElfFunction wanted = {name, 0, 0};
    Span file = elf_map("/proc/thread-self/exe");
    elf_visit_functions(file, match_name, &wanted);
    elf_unmap(file);
    Module program;
    return wanted.address && module_find((const void *)getauxval(AT_ENTRY), &program)
               ? (void *)(program.bias + wanted.address)
               : NULL;
}
