/* Opens libmm late, with dlopen. Fork handlers that use it were registered before its own, and it
 * is closed while a thread that has used it still runs. */
#include <dlfcn.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static void *(*allocate)(size_t);
static void (*release)(void *);
static sem_t used;
static sem_t closed;

static void use_libmm(void) {
    for (size_t size = 16; size <= (size_t)64 << 20; size *= 4)
        for (int i = 0; i < (size < 1024 ? 200 : 1); i++)
            release(allocate(size));
}

static void *work(void *unused) {
    use_libmm();
    sem_post(&used);
    sem_wait(&closed);
    return unused;
}

int main(int argc, char **argv) {
    for (int i = 0; i < 50; i++)
        pthread_atfork(use_libmm, use_libmm, use_libmm);
    /* Past 32 keys, pthread_setspecific allocates. */
    for (pthread_key_t key = 0; key < 40;)
        pthread_key_create(&key, NULL);
    void *library = dlopen(argv[argc - 1], RTLD_NOW);
    if (!library || sem_init(&used, 0, 0) != 0 || sem_init(&closed, 0, 0) != 0)
        return 1;
    allocate = (void *(*)(size_t))dlsym(library, "mm_malloc");
    release = (void (*)(void *))dlsym(library, "mm_free");
    pthread_t thread;
    pthread_create(&thread, NULL, work, NULL);
    sem_wait(&used);

    int status = 1;
    if (fork() == 0) {
        use_libmm();
        _exit(0);
    }
    wait(&status);

    dlclose(library);
    sem_post(&closed);
    return pthread_join(thread, NULL) != 0 || status != 0;
}
