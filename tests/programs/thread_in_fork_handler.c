/* A fork handler that was registered before libmm's starts a thread in the child, and that thread
 * is in the middle of a call when libmm's handler runs. Exits with 0 if its lock stays its own. */
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "mm.h"

static mm_heap *heap;
static char *block;
static sem_t is_in_call;
static volatile sig_atomic_t is_stopped;
static pthread_t thread;

static void protect_header(int protection) {
    mprotect((void *)((uintptr_t)(block - 1) & -(uintptr_t)getpagesize()), 1, protection);
}

/* free has touched the header, and so holds the heap's lock. */
static void linger(int signal) {
    (void)signal;
    is_stopped = true;
    protect_header(PROT_READ | PROT_WRITE); // NOLINT: a system call
    sem_post(&is_in_call);                  // NOLINT: it is safe in a handler
    usleep(100000);                         // NOLINT: a system call
    is_stopped = false;
}

static void *free_the_block(void *unused) {
    mm_heap_free(heap, block);
    return unused;
}

static void start_a_thread(void) {
    protect_header(PROT_NONE);
    if (pthread_create(&thread, NULL, free_the_block, NULL) != 0)
        _exit(2);
    sem_wait(&is_in_call);
}

static void register_handler(void) {
    pthread_atfork(NULL, NULL, start_a_thread);
}

__attribute__((used,
               section(".preinit_array"))) static void (*const early)(void) = register_handler;

int main(void) {
    heap = mm_heap_create(0);
    block = mm_heap_malloc(heap, 100);
    if (!block || sem_init(&is_in_call, 0, 0) != 0 || signal(SIGSEGV, linger) == SIG_ERR)
        return 2;
    pid_t child = fork();
    if (child == 0) {
        bool has_waited = mm_heap_malloc(heap, 100) && !is_stopped;
        pthread_join(thread, NULL);
        _exit(has_waited && mm_heap_check(heap) == 0 ? 0 : 1);
    }
    int status;
    return waitpid(child, &status, 0) == child && status == 0 ? 0 : 1;
}
