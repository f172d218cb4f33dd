#include "scenarios/scenario.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>

extern const Scenario *const __start_scenarios[];
extern const Scenario *const __stop_scenarios[];

static char **arguments;

void fail(const char *file, int line, const char *condition) {
    dprintf(STDERR_FILENO, "%s:%d: does not hold: %s\n", file, line, condition);
    _exit(1);
}

void check_at_most(const char *file, int line, const char *what, size_t value, size_t bound) {
    if (value <= bound)
        return;
    dprintf(STDERR_FILENO, "%s:%d: %s is %zu, above %zu\n", file, line, what, value, bound);
    _exit(1);
}

void skip(const char *reason) {
    dprintf(STDERR_FILENO, "skipped: %s\n", reason);
    _exit(77);
}

void skip_if_emulated(const char *reason) {
    if (getenv("EMULATED"))
        skip(reason);
}

void restart_after(void (*prepare)(void)) {
    if (getenv("RESTARTED"))
        return;
    CHECK(setenv("RESTARTED", "1", 1) == 0);
    prepare();
    execv(arguments[0], arguments);
    fail(__FILE__, __LINE__, "execv");
}

bool in_core_mode(void) {
    const char *mode = getenv("MM_MODE");
    return mode && strcmp(mode, "core") == 0;
}

size_t proc_bytes(const char *path, const char *field) {
    skip_if_emulated("/proc describes the emulator's memory, not the program's");
    char text[4096] = "";
    int fd = open(path, O_RDONLY);
    CHECK(fd >= 0 && read(fd, text, sizeof text - 1) > 0);
    close(fd);
    const char *found = strstr(text, field);
    CHECK(found);
    return strtoul(found + strlen(field), NULL, 10) * KIB;
}

size_t resident_bytes(void) {
    if (!getenv("EMULATED"))
        return proc_bytes("/proc/self/status", "VmRSS:");
    mm_stats stats = current_stats();
    return stats.live_bytes + stats.retained_bytes;
}

size_t count_mappings(void) {
    FILE *maps = fopen("/proc/self/maps", "r");
    CHECK(maps);
    size_t lines = 0;
    for (int c; (c = getc(maps)) != EOF;)
        lines += c == '\n';
    CHECK(fclose(maps) == 0);
    return lines;
}

size_t firmly_resident_bytes(void) {
    const char *path = "/proc/self/smaps_rollup";
    return proc_bytes(path, "Rss:") - proc_bytes(path, "LazyFree:");
}

size_t peak_resident_bytes(void) {
    return proc_bytes("/proc/self/status", "VmHWM:");
}

mm_stats current_stats(void) {
    mm_stats stats;
    CHECK(mm_get_stats(&stats, sizeof stats) == sizeof stats);
    return stats;
}

size_t page_faults_of(int whose) {
    skip_if_emulated("the page faults are the emulator's");
    struct rusage usage;
    CHECK(getrusage(whose, &usage) == 0);
    return (size_t)usage.ru_minflt;
}

size_t page_faults(void) {
    return page_faults_of(RUSAGE_SELF);
}

void *scratch(size_t size) {
    void *p = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(p != MAP_FAILED);
    return memset(p, 0, size);
}

void *filled(size_t size, int byte) {
    void *p = malloc(size);
    CHECK(p && (uintptr_t)p % 16 == 0);
    return memset(p, byte, size);
}

bool is_filled(const void *p, size_t size, int byte) {
    const unsigned char *bytes = p;
    return size == 0 ||
           (bytes[0] == (unsigned char)byte && memcmp(bytes, bytes + 1, size - 1) == 0);
}

void *launder(const void *p) {
    return (void *)launder_size((uintptr_t)p);
}

size_t launder_size(size_t size) {
    __asm__ volatile("" : "+r"(size));
    return size;
}

pthread_t start_thread(void *(*work)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, work, argument) == 0);
    return thread;
}

void *in_thread(void *(*work)(void *), void *argument) {
    void *result;
    CHECK(pthread_join(start_thread(work, argument), &result) == 0);
    return result;
}

Outcome in_child(void (*work)(void *), void *argument) {
    Outcome outcome = {0};
    int ends[2];
    CHECK(pipe(ends) == 0);
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        alarm(60);
        dup2(ends[1], STDERR_FILENO);
        work(argument);
        _exit(0);
    }
    close(ends[1]);
    size_t length = 0;
    ssize_t part;
    while ((part = read(ends[0], outcome.errors + length, sizeof outcome.errors - 1 - length)) > 0)
        length += (size_t)part;
    close(ends[0]);
    CHECK(waitpid(child, &outcome.status, 0) == child);
    return outcome;
}

int main(int argc, char **argv) {
    arguments = argv;
    bool lists = argc == 2 && strcmp(argv[1], "--list") == 0;
    for (const Scenario *const *entry = __start_scenarios; entry < __stop_scenarios; entry++) {
        const Scenario *scenario = *entry;
        if (lists && scenario->is_listed)
            printf("%s %s\n", scenario->name, scenario->needs ? scenario->needs : "");
        if (argc == 2 && strcmp(argv[1], scenario->name) == 0) {
            scenario->run();
            CHECK_HEAP();
            return 0;
        }
    }
    if (!lists)
        dprintf(STDERR_FILENO, "usage: scenarios NAME | --list\n");
    return lists ? 0 : 2;
}
