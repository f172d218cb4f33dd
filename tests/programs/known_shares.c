/* Spends a quarter of its work under one mutex and a tenth under another. The argument adds
 * something under the first that a lock meter must not count. */
#include <pthread.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

enum { THREADS = 8, ROUNDS = 100, UNIT = 20000, EMPTY_HOLDS = 1000 };

__attribute__((weak)) void meter_start(void);
__attribute__((weak)) void meter_report(size_t calls);

static pthread_mutex_t quarter = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t tenth = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t empty = PTHREAD_MUTEX_INITIALIZER;
static const char *extra;

static __attribute__((noinline)) void work(uint64_t units) {
    for (uint64_t value = units, left = units * UNIT; left > 0; left--) {
        value *= value;
        __asm__ volatile("" : "+r"(value));
    }
}

static void hold(pthread_mutex_t *mutex) {
    pthread_mutex_lock(mutex);
    pthread_mutex_unlock(mutex);
}

static void *run(void *unused) {
    for (int round = 0; round < ROUNDS; round++) {
        pthread_mutex_lock(&quarter);
        work(5);
        if (pthread_mutex_trylock(&quarter) == 0) /* it fails, so it is no acquisition */
            _exit(1);
        if (strcmp(extra, "sleep") == 0)
            usleep(300);
        for (int i = 0; strcmp(extra, "metering") == 0 && i < EMPTY_HOLDS; i++)
            hold(&empty);
        pthread_mutex_unlock(&quarter);
        for (int half = 0; half < 2; half++) {
            pthread_mutex_lock(&tenth);
            work(1);
            pthread_mutex_unlock(&tenth);
        }
        work(13);
    }
    return unused;
}

int main(int argc, char **argv) {
    pthread_t threads[THREADS];
    extra = argc > 1 ? argv[1] : "";
    hold(&quarter); /* too early to count */
    meter_start();
    for (int i = 0; i < THREADS; i++)
        pthread_create(&threads[i], NULL, run, NULL);
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    meter_report((size_t)THREADS * ROUNDS);
    return 0;
}
