/* While the kernel works for one thread, the others go on. Here the kernel is stopped in the
 * middle, until another thread has allocated and freed in each tier. */
#include <semaphore.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>

#include "kernel/wrap.h"
#include "scenarios/scenario.h"

#define HUGE_PAGE (2 * MIB)

static sem_t asked;
static sem_t served;
/* The compiler takes it that malloc calls nothing in this file. */
static __thread volatile size_t stops_left;
static volatile size_t stops_served;

static void *serve(void *unused) {
    while (sem_wait(&asked) == 0) {
        /* Buffers, since a new huge page could be the very one that is being faulted in. */
        for (size_t i = 0; i < 4; i++)
            filled(16 * KIB, 1);
        free(filled(200 * KIB, 1));
        sem_post(&served);
    }
    return unused;
}

/* The deadline only ends the wait for a thread that is blocked by this one. */
static void let_the_other_work(void) {
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += 2;
    stops_left--;
    sem_post(&asked);
    stops_served += sem_timedwait(&served, &deadline) == 0;
}

static void start_the_other(void) {
    CHECK(sem_init(&asked, 0, 0) == 0 && sem_init(&served, 0, 0) == 0);
    /* Free frames for it, well away from the pages that the kernel will be working on. */
    void *buffers[400];
    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        buffers[i] = filled(16 * KIB, 1);
    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        if (i % 8 != 0)
            free(buffers[i]);
    malloc_trim(0);
    start_thread(serve, NULL);
}

static void stop_in_a_release(void *address, size_t size, int advice) {
    (void)address;
    if (stops_left > 0 && size >= MIB / 2 && (advice == MADV_DONTNEED || advice == MADV_FREE))
        let_the_other_work();
}

UNLISTED_SCENARIO(nobody_waits_while_pages_are_released) {
    enum { COUNT = 60000, STOPS = 10 };
    start_the_other();
    char **blocks = scratch(COUNT * sizeof *blocks);
    for (size_t i = 0; i < COUNT; i++)
        blocks[i] = filled(1000, 1);
    after_advice = stop_in_a_release;
    stops_left = STOPS;
    for (size_t i = 0; i < COUNT; i++)
        free(blocks[i]);
    CHECK(stops_left == 0 && stops_served == STOPS);
    CHECK_HEAP();
}

static void protect_a_new_huge_page(void *address, size_t size, int advice) {
    if (stops_left > 0 && size == HUGE_PAGE && advice == MADV_HUGEPAGE)
        CHECK(mprotect(address, size, PROT_NONE) == 0);
}

static void stop_in_a_fault(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)context;
    let_the_other_work();
    char *page = (char *)((uintptr_t)info->si_addr & ~(HUGE_PAGE - 1));
    CHECK(mprotect(page, HUGE_PAGE, PROT_READ | PROT_WRITE) == 0);
}

UNLISTED_SCENARIO(nobody_waits_while_a_huge_page_is_faulted_in) {
    enum { STOPS = 5 };
    if (getpagesize() != 4 * KIB || access("/sys/kernel/mm/transparent_hugepage", F_OK) != 0)
        skip("libmm uses no huge pages here");
    start_the_other();
    struct sigaction action = {.sa_sigaction = stop_in_a_fault, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGSEGV, &action, NULL) == 0);
    after_advice = protect_a_new_huge_page;
    stops_left = STOPS;
    for (size_t i = 0; i < 60000 && stops_left > 0; i++)
        filled(1000, 1);
    CHECK(stops_served == STOPS);
    CHECK_HEAP();
}

/* Here the kernel only dawdles for one thread, while another needs what it is working on. */
static mm_heap *private_heap;
static sem_t is_releasing;
static sem_t has_released;
static __thread void (*volatile in_release)(void *address, size_t size);

static void call_once_in_a_release(void *address, size_t size, int advice) {
    void (*action)(void *, size_t) = advice == MADV_DONTNEED ? in_release : NULL;
    if (action) {
        in_release = NULL;
        action(address, size);
    }
}

static void dawdle(void *address, size_t size) {
    sem_post(&is_releasing);
    usleep(300000);
    madvise(address, size, MADV_DONTNEED);
    sem_post(&has_released);
}

static void *free_slowly(void *block) {
    in_release = dawdle;
    mm_heap_free(private_heap, block);
    return NULL;
}

static void start_a_slow_release(size_t size) {
    CHECK(sem_init(&is_releasing, 0, 0) == 0 && sem_init(&has_released, 0, 0) == 0);
    private_heap = mm_heap_create(0);
    CHECK(mm_heap_malloc(private_heap, 100));
    after_advice = call_once_in_a_release;
    start_thread(free_slowly, mm_heap_malloc(private_heap, size));
    sem_wait(&is_releasing);
}

UNLISTED_SCENARIO(a_release_makes_no_malloc_fail_under_a_limit) {
    start_a_slow_release(200 * MIB);
    size_t limit = proc_bytes("/proc/self/status", "VmSize:") + 20 * MIB;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    CHECK(launder(malloc(100 * MIB)));
}

static void allocate_as_an_exit_handler(void *address, size_t size) {
    (void)address, (void)size;
    char *p = memset(mm_heap_malloc(private_heap, MIB), 7, MIB);
    sem_wait(&has_released);
    _exit(!is_filled(p, MIB, 7));
}

UNLISTED_SCENARIO(a_release_wipes_no_block_of_a_handler_that_interrupts_another) {
    void *own = launder(malloc(12 * MIB));
    start_a_slow_release(8 * MIB);
    in_release = allocate_as_an_exit_handler;
    free(own);
    CHECK(!"the block was released");
}
