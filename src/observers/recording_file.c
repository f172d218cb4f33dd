#include "observers/recording_file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "io/log.h"
#include "io/small_file.h"
#include "memory/kernel.h"
#include "observers/beacon.h"
#include "options/options.h"
#include "options/paths.h"

/* A process that changes its user cannot enlarge the file, so it starts ample, and sparse. */
#define FIRST_SIZE (4 * MIB)
#define LARGEST_SIZE (512 * MIB)
#define LARGEST_IN_MEMORY (64 * MIB)
#define MOST_FILES_OF_A_PID 10000

static Heading *heading;
static size_t mapped;
static size_t backed;
static char name[PATH_MAX];

Heading *recording_file_heading(void) {
    return heading;
}

const char *recording_file_name(void) {
    return name;
}

/* No descriptor is kept, since the program may close it. libc's open is a cancellation point. */
static bool map_file(int flags, size_t size) {
    struct rlimit limit;
    errno = EFBIG;
    if (size > LARGEST_SIZE || (getrlimit(RLIMIT_FSIZE, &limit) == 0 && limit.rlim_cur < size))
        return false;
    int fd = (int)syscall(SYS_openat, AT_FDCWD, name, O_RDWR | O_CLOEXEC | flags, 0666);
    if (fd < 0)
        return false;
    void *start = ftruncate(fd, (off_t)size) == 0
                      ? mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0)
                      : MAP_FAILED;
    syscall(SYS_close, fd);
    if (start == MAP_FAILED)
        return false;
    madvise(start, size, MADV_RANDOM);
    /* Another thread may fork at any point, and its child unmaps what these two describe. */
    Heading *old = heading;
    size_t old_size = mapped;
    STORE_RELEASE(heading, (Heading *)start);
    STORE_RELEASE(mapped, size);
    if (old)
        munmap(old, old_size);
    return true;
}

static bool grow(void) {
    if (*name)
        return map_file(0, 2 * mapped);
    Heading *larger = 2 * mapped <= LARGEST_IN_MEMORY ? kernel_map_sparse(2 * mapped) : NULL;
    if (!larger)
        return false;
    Heading *old = heading;
    size_t old_size = mapped;
    STORE_RELEASE(heading, (Heading *)memcpy(larger, old, old->used));
    STORE_RELEASE(mapped, 2 * old_size);
    STORE_RELEASE(beacon.recording, heading);
    kernel_unmap(old, old_size);
    return true;
}

/* On a full disk, the first write to a page would be a SIGBUS. */
static bool back(size_t size) {
    size = round_up(size, page_size);
    if (*name && size > backed &&
        madvise((char *)heading + backed, size - backed, MADV_POPULATE_WRITE) != 0 &&
        errno == EFAULT) {
        errno = ENOSPC;
        return false;
    }
    backed = max_size(backed, size);
    return true;
}

/* A process keeps its id through exec, and ids are used again. */
static bool create(void) {
    errno = ENAMETOOLONG;
    if (!path_expand_folder(&recording_path, name))
        return false;
    mkdir(name, 0777);
    size_t length = strlen(name);
    for (int number = 1; number <= MOST_FILES_OF_A_PID; number++) {
        (void)snprintf(name + length, sizeof name - length, "/%d.%d", getpid(), number);
        if (map_file(O_CREAT | O_EXCL, FIRST_SIZE))
            return true;
        if (errno != EEXIST)
            break;
    }
    return false;
}

void recording_file_close(void) {
    Heading *old = heading;
    STORE_RELEASE(beacon.recording, NULL);
    STORE_RELEASE(heading, NULL);
    if (old && *name)
        munmap(old, mapped);
    else if (old)
        kernel_unmap(old, mapped);
    backed = 0;
}

static void write_heading(void) {
    heading->version = RECORDING_VERSION;
    heading->used = sizeof *heading;
    memcpy(heading->magic, "libmm-recording\n", sizeof heading->magic);
}

bool recording_file_open(void) {
    recording_file_close();
    if (!create() || !back(sizeof *heading)) {
        log_message("MM_RECORD: cannot write %.1024s: %s", name, libc_error_text(errno));
        heading = NULL;
        return false;
    }
    heading->pid = (uint32_t)getpid();
    small_file_read("/proc/self/cmdline", heading->command, sizeof heading->command);
    write_heading();
    return true;
}

bool recording_file_open_in_memory(void) {
    recording_file_close();
    STORE_RELEASE(mapped, FIRST_SIZE);
    STORE_RELEASE(heading, (Heading *)kernel_map_sparse(FIRST_SIZE));
    if (heading)
        write_heading();
    STORE_RELEASE(beacon.recording, heading);
    return heading != NULL;
}

uint32_t recording_file_add(EntryKind kind, const void *head, size_t head_size, const void *tail,
                            size_t tail_size) {
    size_t size = round_up(sizeof(Entry) + head_size + tail_size, sizeof(uint64_t));
    size_t end = heading->used + size;
    if (heading->is_full || (end > mapped && !grow()) || !back(end)) {
        heading->is_full = true;
        return 0;
    }
    Entry *entry = (Entry *)((char *)heading + heading->used);
    *entry = (Entry){kind, (uint32_t)size};
    memcpy(mempcpy(entry + 1, head, head_size), tail, tail_size);
    STORE_RELEASE(heading->used, end);
    return (uint32_t)(end - size + sizeof *entry);
}
