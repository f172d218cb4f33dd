/* fork at the worst moments. A deadlock ends in the alarm of in_child or of the test. */
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

#include "scenarios/stress.h"

static void *allocate_every_size(void *unused) {
    for (size_t size = 1; size <= 40 * MIB; size += size / 2 + 1) {
        char *p = malloc(size);
        CHECK(p);
        p[0] = p[size - 1] = 1;
        free(p);
    }
    return unused;
}

static void use_the_heap_as_a_child(void *unused) {
    allocate_every_size(unused);
    stress_finish();
    /* The emulator cannot start threads in a child of a threaded process. */
    if (!getenv("EMULATED"))
        in_thread(allocate_every_size, NULL);
    mm_trim();
    CHECK_HEAP();
}

static void fork_and_check(void) {
    Outcome outcome = in_child(use_the_heap_as_a_child, NULL);
    if (outcome.status != 0)
        fail(__FILE__, __LINE__, outcome.errors);
}

static void fork_among(void *(*first)(void *), void *(*second)(void *), int forks) {
    Stress stresses[] = {{1, SIZE_MAX}, {2, SIZE_MAX}};
    pthread_t threads[] = {start_thread(first, &stresses[0]), start_thread(second, &stresses[1])};
    for (int i = 0; i < forks; i++)
        fork_and_check();
    stress_stop();
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}

SCENARIO(fork_while_threads_allocate) {
    fork_among(stress_run, stress_run, 15);
}

static void *read_lines(void *unused) {
    static char text[] = "a line that makes getline allocate while it holds the stream's lock\n";
    FILE *stream = fmemopen(text, sizeof text - 1, "r");
    CHECK(stream);
    while (!stress_is_stopped()) {
        char *line = malloc(70000);
        size_t capacity = 1;
        CHECK(getline(&line, &capacity, stream) > 0 && fseek(stream, 0, SEEK_SET) == 0);
        free(line);
    }
    return unused;
}

static void *flush_all_streams(void *unused) {
    while (!stress_is_stopped())
        CHECK(fflush(NULL) == 0);
    return unused;
}

SCENARIO(fork_while_threads_use_streams) {
    fork_among(read_lines, flush_all_streams, 60);
}

static void allocating_handler(void) {
    free(filled(100, 1));
    free(filled(100 * KIB, 1));
}

static void handler_that_waits_for_a_thread(void) {
    in_thread(allocate_every_size, NULL);
}

/* This runs before main and before any constructor but libmm's. */
static void register_handlers(int argc, char **argv) {
    if (argc < 2 || strcmp(argv[1], "fork_handlers_allocate") != 0)
        return;
    pthread_atfork(handler_that_waits_for_a_thread, NULL, NULL);
    for (int i = 0; i < 60; i++)
        pthread_atfork(allocating_handler, allocating_handler, allocating_handler);
}

__attribute__((used,
               section(".preinit_array"))) static void (*const early)(int,
                                                                      char **) = register_handlers;

SCENARIO(fork_handlers_allocate) {
    fork_among(stress_run, stress_run, 8);
}

static void *run_commands(void *unused) {
    while (!stress_is_stopped()) {
        FILE *command = popen("exit 0", "r"); // NOLINT: the call under test
        CHECK(command && pclose(command) == 0);
    }
    return unused;
}

/* Their list grows by realloc, under a lock that fork takes. After a fork, glibc 2.36 reads an
 * entry when it has dropped that lock, and so perhaps from the old list. That has to stay harmless:
 * the list is too short for a mapping of its own, and what takes its place holds zeros. */
static void *register_many_handlers(void *unused) {
    for (int i = 0; i < 20000 && !stress_is_stopped(); i++) {
        CHECK(pthread_atfork(NULL, NULL, NULL) == 0);
        free(filled(70 * KIB, 0));
    }
    return unused;
}

SCENARIO(fork_while_threads_call_popen_and_pthread_atfork) {
    fork_among(run_commands, register_many_handlers, 30);
}

/* Up to 64 MiB, it would stay in the heap on every pass but the first. */
static void *grow_a_buffer_into_a_mapping(void *unused) {
    while (!stress_is_stopped()) {
        char *p = filled(KIB, 7);
        for (size_t size = 2 * KIB; size <= 100 * MIB; size += size / 3)
            CHECK((p = realloc(p, size)));
        CHECK(is_filled(p, KIB, 7));
        free(p);
    }
    return unused;
}

SCENARIO(fork_while_a_buffer_grows_into_a_mapping) {
    fork_among(grow_a_buffer_into_a_mapping, stress_run, 15);
}

static void *move_the_break(void *unused) {
    while (!stress_is_stopped()) {
        free(malloc(200 * KIB));
        malloc_trim(0);
    }
    return unused;
}

static void grow_the_heap_and_exit(void) {
    char *p = malloc(700 * KIB);
    CHECK(p);
    for (size_t offset = 0; offset < 700 * KIB; offset += 64 * KIB)
        p[offset] = 1;
    _exit(0);
}

/* The kernel copies its note of the break before it locks the mappings. So a child may be left with
 * a break that lies above its memory, and then growing it succeeds and leaves a gap. */
SCENARIO(fork_while_a_thread_moves_the_break) {
    CHECK(mallopt(M_ARENA_MAX, 1) == 1 && mallopt(M_MMAP_MAX, 0) == 1);
    filled(100, 1);
    pthread_t thread = start_thread(move_the_break, NULL);
    for (int i = 0; i < (getenv("EMULATED") ? 20 : 1000); i++) {
        pid_t child = fork();
        if (child == 0)
            grow_the_heap_and_exit();
        int status;
        CHECK(child > 0 && waitpid(child, &status, 0) == child && status == 0);
    }
    stress_stop();
    CHECK(pthread_join(thread, NULL) == 0);
}

enum { CROWD = 1000 };

static pthread_barrier_t crowd;

static void *allocate_when_told(void *unused) {
    pthread_barrier_wait(&crowd);
    pthread_barrier_wait(&crowd);
    for (size_t size = 16; size < 4 * KIB; size *= 4)
        free(filled(size, 1));
    pthread_barrier_wait(&crowd);
    pthread_barrier_wait(&crowd);
    return unused;
}

static void allocate_a_little(void *unused) {
    (void)unused;
    allocating_handler();
}

static size_t faults_so_far(void) {
    struct rusage own;
    struct rusage children;
    CHECK(getrusage(RUSAGE_THREAD, &own) == 0 && getrusage(RUSAGE_CHILDREN, &children) == 0);
    return (size_t)(own.ru_minflt + children.ru_minflt);
}

static size_t faults_of_a_fork(void) {
    size_t before = faults_so_far();
    CHECK(in_child(allocate_a_little, NULL).status == 0);
    allocate_a_little(NULL);
    return faults_so_far() - before;
}

/* glibc's fork writes to each thread's stack. So the measure is the same threads, before libmm has
 * heard of them. */
SCENARIO(fork_does_not_visit_a_thousand_threads) {
    skip_if_emulated("the page faults are the emulator's");
    static pthread_t threads[CROWD];
    pthread_attr_t attributes;
    CHECK(pthread_attr_init(&attributes) == 0 &&
          pthread_barrier_init(&crowd, NULL, CROWD + 1) == 0);
    CHECK(pthread_attr_setstacksize(&attributes, 128 * KIB) == 0);
    for (size_t i = 0; i < CROWD; i++)
        CHECK(pthread_create(&threads[i], &attributes, allocate_when_told, NULL) == 0);
    pthread_barrier_wait(&crowd);
    size_t unknown_to_libmm = faults_of_a_fork();
    pthread_barrier_wait(&crowd);
    pthread_barrier_wait(&crowd);
    CHECK_AT_MOST(faults_of_a_fork(), unknown_to_libmm + CROWD / 10);
    pthread_barrier_wait(&crowd);
    for (size_t i = 0; i < CROWD; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}

/* The rest forks while threads are inside libmm, so that the child finds locks taken and work half
 * done. A thread takes a block off the shelf before it touches it: what a child finds there is
 * live. Blocks are marked only at their ends, which keeps the threads in libmm most of the time. */
enum { SLOTS, LARGE, HUGE, PRIVATE, KINDS };
enum { SHELF_LENGTH = 128, MARKED = 64 };

typedef struct Marked {
    size_t size;
    uintptr_t mark;
} Marked;

static Marked *shelves[KINDS][SHELF_LENGTH];
static mm_heap *private_heap;
static uint64_t seeds;

static Random new_random(void) {
    return random_seeded(__atomic_add_fetch(&seeds, 1, __ATOMIC_RELAXED));
}

static size_t size_for(size_t kind, Random *random) {
    return kind == HUGE    ? random_size(random, 32 * MIB, 1)
           : kind == LARGE ? random_size(random, 16 * KIB, 6)
                           : random_size(random, 32, 9);
}

static size_t tail_length(size_t size) {
    return size - sizeof(Marked) < MARKED ? size - sizeof(Marked) : MARKED;
}

static Marked *mark(void *p, size_t size, Random *random) {
    Marked *block = p;
    CHECK(block);
    *block = (Marked){size, random_next(random) ^ size};
    memset((char *)p + size - tail_length(size), (int)block->mark, tail_length(size));
    return block;
}

static void verify(const Marked *block) {
    size_t length = block ? tail_length(block->size) : 0;
    CHECK(!block || is_filled((char *)block + block->size - length, length, (int)block->mark));
}

static void release(size_t kind, Marked *block) {
    verify(block);
    if (kind == PRIVATE)
        mm_heap_free(private_heap, block);
    else
        free(block);
}

static Marked *resize(size_t kind, Marked *block, Random *random) {
    verify(block);
    size_t size = size_for(kind, random);
    Marked old = block ? *block : (Marked){0};
    block = kind == PRIVATE ? mm_heap_realloc(private_heap, block, size) : realloc(block, size);
    CHECK(block && (old.size == 0 || (block->size == old.size && block->mark == old.mark)));
    return mark(block, size, random);
}

static void replace_one(size_t kind, Random *random) {
    /* In core mode, realloc copies a huge block. */
    bool may_resize = kind != HUGE || !in_core_mode();
    Marked **place = &shelves[kind][random_below(random, kind == HUGE ? 2 : SHELF_LENGTH)];
    Marked *block = __atomic_exchange_n(place, NULL, __ATOMIC_ACQ_REL);
    if (random_below(random, 4) || !may_resize) {
        release(kind, block);
        block = NULL;
    }
    release(kind, __atomic_exchange_n(place, resize(kind, block, random), __ATOMIC_ACQ_REL));
}

/* More than the bins hold, so that slabs come and go. No block may be handed out twice. */
static void burst(Random *random) {
    Marked *blocks[400];
    size_t size = size_for(SLOTS, random);
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        blocks[i] = mark(malloc(size), size, random);
        if (i % 8 == 0)
            replace_one(SLOTS, random);
    }
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        release(SLOTS, blocks[i]);
}

static void *work_briefly(void *unused) {
    Random random = new_random();
    for (int i = 0; i < 3; i++)
        burst(&random);
    for (size_t i = 0; i < 40; i++)
        replace_one(i == 0 ? HUGE : i % 2 ? LARGE : PRIVATE, &random);
    return unused;
}

/* Without the handlers, glibc's own locks for starting and joining threads must be free. */
static pthread_mutex_t glibcs_threads = PTHREAD_MUTEX_INITIALIZER;

static void run_short_thread(void) {
    pthread_mutex_lock(&glibcs_threads);
    pthread_t thread = start_thread(work_briefly, NULL);
    pthread_mutex_unlock(&glibcs_threads);
    for (int result = EBUSY; result == EBUSY; usleep(100)) {
        pthread_mutex_lock(&glibcs_threads);
        result = pthread_tryjoin_np(thread, NULL);
        pthread_mutex_unlock(&glibcs_threads);
    }
}

enum { TRIMS = KINDS, SHORT_THREADS, JOBS };

static bool hammers_stop;

static void *hammer(void *job) {
    Random random = new_random();
    while (!__atomic_load_n(&hammers_stop, __ATOMIC_RELAXED)) {
        if ((size_t)job == SLOTS) {
            burst(&random);
        } else if ((size_t)job == SHORT_THREADS) {
            run_short_thread();
        } else if ((size_t)job == TRIMS) {
            mm_heap *heap = mm_heap_create(0);
            CHECK(heap && mm_heap_malloc(heap, 100));
            malloc_trim(0);
            mm_heap_destroy(heap);
        } else {
            replace_one((size_t)job, &random);
        }
    }
    return NULL;
}

static sigjmp_buf after_abort;

static void leave_abort(int number) {
    siglongjmp(after_abort, number); // NOLINT: libmm holds no lock when it aborts
}

static void check_second_free_is_stopped(void *p) {
    CHECK(signal(SIGABRT, leave_abort) != SIG_ERR);
    if (sigsetjmp(after_abort, true) == 0) {
        free(p);
        fail(__FILE__, __LINE__, "a double free is stopped");
    }
    CHECK(signal(SIGABRT, SIG_DFL) != SIG_ERR);
}

static void take_over_shelf(size_t kind, Random *random) {
    mm_heap *heap = kind == PRIVATE ? private_heap : mm_process_heap();
    for (size_t i = 0; i < SHELF_LENGTH; i++) {
        Marked *block = shelves[kind][i];
        if (!block)
            continue;
        verify(block);
        CHECK(mm_heap_usable_size(heap, block) >= block->size);
        if (i % 3 == 1 && (kind != HUGE || !in_core_mode())) {
            shelves[kind][i] = resize(kind, block, random);
        } else if (i % 3 == 0) {
            shelves[kind][i] = NULL;
            release(kind, launder(block));
            CHECK(!mm_heap_owns(heap, block));
            if (kind != PRIVATE && i % 4 == 0)
                check_second_free_is_stopped(block);
        }
    }
}

/* The order varies, so that each of these is sometimes the first to meet an abandoned lock. */
static void take_over_the_heap(size_t first_step) {
    Random random = new_random();
    for (size_t step = first_step; step < first_step + 5; step++) {
        if (step % 5 == 0) {
            for (size_t kind = 0; kind < KINDS; kind++)
                take_over_shelf(kind, &random);
        } else if (step % 5 == 1) {
            allocate_every_size(NULL);
        } else if (step % 5 == 2) {
            malloc_trim(0);
        } else if (step % 5 == 3) {
            CHECK(mm_heap_check(mm_process_heap()) == 0 && mm_heap_check(private_heap) == 0);
        } else if (!getenv("EMULATED")) {
            pthread_t threads[] = {start_thread(work_briefly, NULL),
                                   start_thread(work_briefly, NULL)};
            work_briefly(NULL);
            CHECK(pthread_join(threads[0], NULL) == 0 && pthread_join(threads[1], NULL) == 0);
        }
    }
    for (size_t kind = 0; kind < KINDS; kind++)
        for (size_t i = 0; i < SHELF_LENGTH; i++)
            release(kind, shelves[kind][i]);
    malloc_trim(0);
    CHECK(mm_heap_check(mm_process_heap()) == 0 && mm_heap_check(private_heap) == 0);
}

/* The messages about double frees are expected. The last ones say what went wrong. */
static void await_child(pid_t child, int messages) {
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child);
    if (status != 0) {
        char text[600] = "";
        off_t start = lseek(messages, 0, SEEK_END) - (off_t)sizeof text + 1;
        CHECK(pread(messages, text, sizeof text - 1, start > 0 ? start : 0) >= 0);
        dprintf(STDERR_FILENO, "%s\nthe child's status is %#x\n", text, status);
        _exit(1);
    }
    close(messages);
}

static void fork_among_hammers(pid_t (*split)(void), size_t forks, int generations) {
    pthread_t threads[JOBS];
    private_heap = private_heap ? private_heap : mm_heap_create(MM_ANY_FIT);
    work_briefly(NULL);
    for (size_t job = 0; job < JOBS; job++)
        threads[job] = start_thread(hammer, (void *)job);
    for (size_t i = 0; i < forks; i++) {
        /* The others free blocks of this thread's slabs, and so take its lock. */
        Random random = new_random();
        burst(&random);
        int messages = memfd_create("messages", 0);
        pthread_mutex_lock(&glibcs_threads);
        pid_t child = split();
        pthread_mutex_unlock(&glibcs_threads);
        if (child == 0) {
            CHECK(dup2(messages, STDERR_FILENO) == STDERR_FILENO);
            alarm(30);
            if (generations > 1)
                fork_among_hammers(split, 2, generations - 1);
            take_over_the_heap(i);
            _exit(0);
        }
        await_child(child, messages);
    }
    __atomic_store_n(&hammers_stop, true, __ATOMIC_RELAXED);
    for (size_t job = 0; job < JOBS; job++)
        CHECK(pthread_join(threads[job], NULL) == 0);
}

SCENARIO(a_child_takes_over_from_threads_in_mid_call) {
    /* The emulator reuses no address, so each child has more of the address map to check. */
    fork_among_hammers(fork, getenv("EMULATED") ? 3 : 30, 1);
}

static pid_t fork_without_handlers(void) {
    static unsigned turn;
    return turn++ % 2 ? _Fork() : (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
}

SCENARIO(a_child_takes_over_without_fork_handlers) {
    skip_if_emulated("the emulator ignores MADV_WIPEONFORK");
    fork_among_hammers(fork_without_handlers, 30, 1);
}

/* A heap is frozen again, and locks of several eras lie about. */
SCENARIO(grandchildren_take_over_in_their_turn) {
    skip_if_emulated("the emulator cannot start threads in a child of a threaded process");
    fork_among_hammers(fork, 2, 3);
}

static void run_threads_and_fork(size_t count, uint64_t seed) {
    Stress stresses[8];
    pthread_t threads[8];
    for (size_t i = 0; i < count; i++) {
        stresses[i] = (Stress){seed * COUNT_OF(threads) + i, 1000 << (i % 6)};
        threads[i] = start_thread(stress_run, &stresses[i]);
    }
    fork_and_check();
    for (size_t i = 0; i < count; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}

/* Runs for SOAK_SECONDS, in five parts. The first warms up. RSS is flat if its mean in the last is
 * within a tenth of that in the second. */
UNLISTED_SCENARIO(soak) {
    const char *setting = getenv("SOAK_SECONDS");
    time_t seconds = setting ? strtol(setting, NULL, 10) : 600;
    size_t means[5];
    size_t forks = 0;
    for (size_t part = 0; part < COUNT_OF(means); part++) {
        size_t sum = 0;
        size_t samples = 0;
        time_t end = time(NULL) + seconds / (time_t)COUNT_OF(means);
        do {
            run_threads_and_fork(1 + forks % 8, forks);
            forks++;
            sum += resident_bytes();
            samples++;
        } while (time(NULL) < end);
        means[part] = sum / samples;
        dprintf(STDOUT_FILENO, "after %zu forks, mean RSS %zu KiB\n", forks, means[part] / KIB);
    }
    stress_finish();
    CHECK_AT_MOST(means[4], means[1] + means[1] / 10);
}
