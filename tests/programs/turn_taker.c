/* For mm-bench's tests. `turn_taker work MARK` appends MARK to the file "log" for each millisecond
 * of CPU time that it gets, 100 in all. `turn_taker spin` leaves its session, notes its process id
 * in "pids", and never ends. `turn_taker serve NAME` forks two workers of 30 MiB each, and creates
 * NAME once they are resident; NAME holds LD_PRELOAD, and must not exist yet. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static int work(const char *mark) {
    int log = open("log", O_WRONLY | O_CREAT | O_APPEND, 0600);
    for (int i = 0; i < 100; i++) {
        for (clock_t start = clock(); clock() < start + CLOCKS_PER_SEC / 1000;)
            ;
        if (write(log, mark, 1) != 1)
            return 1;
    }
    return 0;
}

static int spin(void) {
    if (fork() == 0)
        setsid();
    dprintf(open("pids", O_WRONLY | O_CREAT | O_APPEND, 0600), "%d\n", getpid());
    while (getpid() > 0)
        ;
    return 0;
}

static int serve(const char *name) {
    int resident[2];
    char byte = 0;
    if (access(name, F_OK) == 0 || pipe(resident) != 0)
        return 9;
    for (int i = 0; i < 2; i++) {
        if (fork() == 0)
            return write(resident[1], memset(malloc(30 << 20), 1, 30 << 20), 1) != 1 || pause();
        if (read(resident[0], &byte, 1) != 1)
            return 1;
    }
    const char *preload = getenv("LD_PRELOAD");
    dprintf(open("draft", O_WRONLY | O_CREAT, 0600), "server %s\n", preload ? preload : "");
    return rename("draft", name) || pause();
}

int main(int argc, char **argv) {
    if (argc == 3)
        return strcmp(argv[1], "work") == 0 ? work(argv[2]) : serve(argv[2]);
    return spin();
}
