/* A server for mm-bench's tests: `shares_pages NAME` holds 40 MiB, and 20 MiB of lazy pages, which
 * it shares with three children. Then it creates NAME. Once that is removed, all four unmap half of
 * the 40 MiB. */
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define PART ((size_t)20 << 20)

static void *written(void) {
    void *p = mmap(NULL, PART, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return memset(p, 1, PART);
}

int main(int argc, char **argv) {
    if (argc != 2 || madvise(written(), PART, MADV_FREE) != 0)
        return 1;
    void *passing = written();
    written();
    int gone[2];
    if (pipe(gone) != 0)
        return 1;
    for (int i = 0; i < 3; i++) {
        char byte;
        if (fork() == 0)
            return read(gone[0], &byte, 1) != 1 || munmap(passing, PART) || pause();
    }
    close(open(argv[1], O_WRONLY | O_CREAT, 0600));
    while (access(argv[1], F_OK) == 0)
        usleep(1000);
    return write(gone[1], "123", 3) != 3 || munmap(passing, PART) || pause();
}
