/* Habits of ordinary programs that a profiler must cope with: `profile_habits HABIT`. Built with
 * -shared and another name for `hold`, it is also the plug-in. */
#include <dlfcn.h>
#include <fcntl.h>
#include <link.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static void *volatile latest;
static sem_t is_in_loader;
static sem_t may_leave;

void hold(size_t thousands);

__attribute__((noinline)) void hold(size_t thousands) {
    while (thousands-- > 0)
        latest = malloc(1000);
}

/* It allocates between the opening of two named pipes. */
static int as_daemon(void) {
    int started[2];
    if (pipe(started) != 0)
        return 1;
    if (fork() != 0)
        return read(started[0], &(char){0}, 1) != 1;
    if (setsid() < 0 || write(started[1], "", 1) != 1)
        return 1;
    alarm(120);
    close(open("go", O_RDONLY));
    hold(4000);
    return open("done", O_WRONLY) < 0;
}

static int linger(struct dl_phdr_info *info, size_t size, void *unused) {
    (void)info;
    (void)size;
    (void)unused;
    sem_post(&is_in_loader);
    sem_wait(&may_leave);
    return 1;
}

static void *list_modules(void *unused) {
    dl_iterate_phdr(linger, NULL);
    return unused;
}

static int fork_while_modules_are_listed(void) {
    pthread_t thread;
    int status = 1;
    hold(100);
    sem_init(&is_in_loader, 0, 0);
    sem_init(&may_leave, 0, 0);
    pthread_create(&thread, NULL, list_modules, NULL);
    sem_wait(&is_in_loader);
    alarm(20);
    hold(1000);
    if (fork() == 0) {
        alarm(20);
        hold(4000);
        _exit(0);
    }
    sem_post(&may_leave);
    wait(&status);
    pthread_join(thread, NULL);
    return status != 0;
}

/* No handler tells libmm of this child. */
static int fork_without_handlers(void) {
    int status = 1;
    hold(4000);
    if (_Fork() == 0) {
        hold(8000);
        _exit(0);
    }
    wait(&status);
    return status != 0;
}

static void *hold_in_thread(void *unused) {
    hold(4000);
    return unused;
}

static int use_smallest_stack(void) {
    pthread_t thread;
    pthread_attr_t attributes;
    return pthread_attr_init(&attributes) ||
           pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN) ||
           pthread_create(&thread, &attributes, hold_in_thread, NULL) || pthread_join(thread, NULL);
}

static __attribute__((noinline)) int hold_padded(void) {
    for (int i = 0; i < 40000; i++)
        latest = aligned_alloc(1024, 100);
    return latest == NULL;
}

static inline __attribute__((always_inline)) void use(const char *path, const char *function,
                                                      size_t thousands) {
    void *handle = dlopen(path, RTLD_NOW);
    if (!handle)
        exit(1);
    ((void (*)(size_t))dlsym(handle, function))(thousands);
    dlclose(handle);
}

/* It ends before the recording can take a last reading of the RSS. */
static int free_a_spike(void) {
    enum { SPIKE = 100 << 20 };
    usleep(500000);
    char *spike = malloc(SPIKE);
    if (!spike)
        return 1;
    latest = memset(spike, 1, SPIKE);
    free(latest);
    for (int i = 0; i < 4; i++) {
        usleep(10000);
        free(latest = malloc(900000));
    }
    _exit(0);
}

int main(int argc, char **argv) {
    const char *habit = argv[argc - 1];
    if (strcmp(habit, "daemon") == 0)
        return as_daemon();
    if (strcmp(habit, "fork") == 0)
        return fork_while_modules_are_listed();
    if (strcmp(habit, "_Fork") == 0)
        return fork_without_handlers();
    if (strcmp(habit, "small-stack") == 0)
        return use_smallest_stack();
    if (strcmp(habit, "spike") == 0)
        return free_a_spike();
    if (strcmp(habit, "padded") == 0)
        return hold_padded();
    if (strcmp(habit, "plug-ins") == 0 && chdir("plug-ins") == 0) {
        hold(10);
        use("./one.so", "one", 100);
        use("./two.so", "two", 200);
    } else {
        hold(4000);
    }
    return 0;
}
