/* `no_huge_pages COMMAND...` runs the command with transparent huge pages off, as redis and many
 * service managers do. */
#include <stdio.h>
#include <sys/prctl.h>
#include <unistd.h>

int main(int argc, char **argv) {
    if (argc > 1 && prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0)
        execvp(argv[1], argv + 1);
    perror("no_huge_pages");
    return 127;
}
