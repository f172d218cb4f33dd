/* Each case keeps a block of 1234 bytes in one kind of root, or with the word `lose` does not. */
#ifdef AS_LIBRARY
__thread void *library_local;
#else
#include <dlfcn.h>
#include <sys/syscall.h>

#include "checked.h"
#include "mm.h"

#pragma weak mm_heap_create
#pragma weak mm_heap_malloc

#define SIZE 1234

typedef void *volatile Root;

static Root global;
static __thread Root local;
static sem_t ready;

/* Finished calls leave copies of pointers on the stack and in the registers. */
static NOINLINE void scrub(void) {
    char junk[32768];
    explicit_bzero(junk, sizeof junk);
    free(calloc(1, 1));
    explicit_bzero(junk, sizeof junk);
}

static NOINLINE void allocate_into(Root *root, size_t offset) {
    char *p = calloc(1, SIZE);
    *root = p + offset;
}

static void hold(Root *root) {
    allocate_into(root, has_word("interior") ? SIZE - 1 : 0);
    if (has_word("lose"))
        *root = NULL;
    scrub();
}

static void leave_running(void *(*work)(void *)) {
    start(work, NULL);
    await(&ready);
}

CASE(in_global) {
    hold(&global);
}

CASE(in_thread_local) {
    hold(&local);
}

CASE(in_library_local) {
    void *library = dlopen(words[0], RTLD_NOW);
    CHECK(library);
    hold(dlsym(library, "library_local"));
}

/* The later keys have their values in a block of libc's. */
CASE(in_key) {
    pthread_key_t key;
    for (int i = 0; i < (has_word("late") ? 40 : 1); i++)
        CHECK(pthread_key_create(&key, NULL) == 0);
    hold(&global);
    CHECK(pthread_setspecific(key, global) == 0);
    global = NULL;
}

CASE(in_mapping) {
    hold((Root *)(map(64 * MIB) + 33 * MIB));
}

CASE(in_break) {
    char *gained = sbrk(64);
    hold((Root *)(gained + -(uintptr_t)gained % sizeof(Root)));
    CHECK(malloc_trim(0) >= 0);
}

CASE(in_private_heap) {
    global = mm_heap_create(0);
    hold(mm_heap_malloc((mm_heap *)global, has_word("huge") ? 40 * MIB : 64));
}

CASE(in_usable_part) {
    global = calloc(1, 1000);
    hold((Root *)global + malloc_usable_size(global) / sizeof(Root) - 1);
}

static void hold_past_protected_page(char *pages) {
    hold((Root *)(pages + 2 * PAGE));
    CHECK(mprotect(pages + PAGE, PAGE, PROT_NONE) == 0);
}

CASE(in_protected_block) {
    global = aligned_alloc(PAGE, 3 * PAGE);
    hold_past_protected_page(global);
}

CASE(in_protected_mapping) {
    hold_past_protected_page(map(3 * PAGE));
}

static void *hold_on_stack(void *unused) {
    Root root;
    hold(&root);
    sigset_t all;
    memset(&all, 0xFF, sizeof all);
    if (has_word("masked"))
        CHECK(pthread_sigmask(SIG_BLOCK, &all, NULL) == 0);
    if (has_word("deaf"))
        CHECK(syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, NULL, _NSIG / 8) == 0);
    bool spins = has_word("spins");
    bool allocates = has_word("allocates");
    sem_post(&ready);
    for (;;) {
        if (allocates)
            free(realloc(calloc(1, 50), 5000));
        else if (!spins)
            CHECK(sleep(1000) == 0);
    }
    return unused;
}

CASE(on_other_stack) {
    leave_running(hold_on_stack);
}

/* An empty asm statement wants its operand in a register, each time round. */
static void *hold_in_register(void *unused) {
    hold(&global);
    void *p = global;
    global = NULL;
    for (sem_post(&ready);;)
        __asm__ volatile("" : "+r"(p));
    return unused;
}

CASE(in_register) {
    leave_running(hold_in_register);
}

static void *hold_in_local(void *unused) {
    hold(&local);
    for (sem_post(&ready);;)
        pause();
    return unused;
}

CASE(in_other_thread_local) {
    leave_running(hold_in_local);
}

static void *outlive(void *main_thread) {
    CHECK(pthread_join((pthread_t)main_thread, NULL) == 0);
    hold(&global);
    return NULL;
}

CASE(after_main_has_ended) {
    start(outlive, (void *)pthread_self());
    pthread_exit(NULL);
}

static void *hold_in_global(void *unused) {
    hold(&global);
    return unused;
}

/* Where a thread's stack was, there is now a file that is too short to be read. */
CASE(after_stack_is_replaced) {
    char *stack = map(PAGE + MIB) + PAGE;
    pthread_attr_t attributes;
    pthread_t thread;
    CHECK(mprotect(stack - PAGE, PAGE, PROT_NONE) == 0 && pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setstack(&attributes, stack, MIB) == 0);
    CHECK(pthread_create(&thread, &attributes, hold_in_global, NULL) == 0);
    CHECK(pthread_join(thread, NULL) == 0);
    CHECK(mmap(stack, MIB, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, memfd_create("", 0),
               0) == stack);
}

/* The rest always lose it. */

CASE(in_freed_block) {
    Root *holder = calloc(1, strtoul(words[0], NULL, 10));
    hold(holder + 4);
    free((void *)holder);
}

static void *leave_on_stack(void *unused) {
    Root deep[512];
    hold(deep);
    return unused;
}

CASE(in_ended_thread) {
    CHECK(pthread_join(start(leave_on_stack, NULL), NULL) == 0);
}

static void *await_main(void *main_thread) {
    CHECK(pthread_join((pthread_t)main_thread, NULL) == 0);
    return NULL;
}

CASE(in_ended_main) {
    start(await_main, (void *)pthread_self());
    Root deep[512];
    hold(deep);
    pthread_exit(NULL);
}

/* A head of 24 bytes and 1000 nodes of 40. */
CASE(in_list) {
    Root *last = calloc(1, 40);
    global = (void *)last;
    for (int i = 1; i <= 1000; i++) {
        Root *node = calloc(1, i < 1000 ? 40 : 24);
        *node = global;
        global = (void *)node;
    }
    if (has_word("cycle"))
        *last = global;
    global = NULL;
}

int main(int count, char **arguments) {
    (void)count;
    sem_init(&ready, 0, 0);
    return run_case(arguments);
}
#endif
