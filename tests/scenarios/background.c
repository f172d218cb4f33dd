/* MM_BACKGROUND=on. */
#include <dirent.h>
#include <signal.h>

#include "scenarios/scenario.h"

#define BACKGROUND "MM_BACKGROUND=on"

/* The path of the one other thread's status file; false if there is none. */
static bool find_other_thread(char path[64]) {
    skip_if_emulated("the threads are the emulator's");
    DIR *tasks = opendir("/proc/self/task");
    size_t others = 0;
    CHECK(tasks);
    for (struct dirent *task; (task = readdir(tasks));) {
        long id = strtol(task->d_name, NULL, 10);
        if (id > 0 && id != gettid() && others++ == 0)
            (void)snprintf(path, 64, "/proc/self/task/%ld/status", id);
    }
    CHECK(closedir(tasks) == 0 && others <= 1);
    return others == 1;
}

static void spike(void) {
    enum { COUNT = 200000 };
    char **blocks = malloc(COUNT * sizeof *blocks);
    Random random = random_seeded(1);
    CHECK(blocks);
    for (size_t i = 0; i < COUNT; i++)
        blocks[i] = filled(i % 1000 ? random_size(&random, 16, 7) : 200 * KIB, 1);
    for (size_t i = 0; i < COUNT; i++)
        free(blocks[i * 7919 % COUNT]);
    free(blocks);
}

static void check_spike_goes_back(void *unused) {
    (void)unused;
    size_t before = resident_bytes();
    spike();
    CHECK(resident_bytes() > before + 80 * MIB);
    for (int tenths = 0; tenths < 200 && resident_bytes() > before + 8 * MIB; tenths++)
        usleep(100000);
    CHECK_AT_MOST(resident_bytes(), before + 8 * MIB);
}

SCENARIO_WITH(the_background_thread_releases_by_time_and_then_sleeps, BACKGROUND) {
    char path[64];
    CHECK(find_other_thread(path));
    check_spike_goes_back(NULL);
    size_t wakings = 0;
    for (int tries = 0; wakings != proc_bytes(path, "\nvoluntary_ctxt_switches:"); tries++) {
        CHECK(tries < 4);
        wakings = proc_bytes(path, "\nvoluntary_ctxt_switches:");
        usleep(3500000);
    }
}

SCENARIO_WITH(a_child_of_fork_has_a_background_thread_of_its_own, BACKGROUND) {
    skip_if_emulated("the emulator cannot start threads in a child of a threaded process");
    Outcome outcome = in_child(check_spike_goes_back, NULL);
    if (outcome.status != 0)
        fail(__FILE__, __LINE__, outcome.errors);
}

static void check_trim_leaves_little(void *before) {
    malloc_trim(0);
    CHECK_AT_MOST(resident_bytes(), *(size_t *)before + 8 * MIB);
}

SCENARIO_WITH(a_fork_in_the_middle_of_a_release_loses_nothing, BACKGROUND " MM_HUGE_PAGES=off") {
    skip_if_emulated("the emulator cannot start threads in a child of a threaded process");
    size_t before = resident_bytes();
    CHECK(mallopt(M_TRIM_THRESHOLD, -1) == 1);
    spike();
    /* That has put the thread to sleep, and this wakes it. */
    usleep(100000);
    CHECK(mallopt(M_TRIM_THRESHOLD, (int)GIB) == 1);
    for (size_t full = resident_bytes(); resident_bytes() + 8 * MIB > full;)
        usleep(100);
    CHECK(in_child(check_trim_leaves_little, &before).status == 0);
}

SCENARIO_WITH(the_background_thread_takes_no_signal, BACKGROUND) {
    sigset_t set;
    CHECK(sigemptyset(&set) == 0 && sigaddset(&set, SIGTERM) == 0);
    CHECK(pthread_sigmask(SIG_BLOCK, &set, NULL) == 0 && kill(getpid(), SIGTERM) == 0);
    usleep(50000);
    CHECK(sigwaitinfo(&set, NULL) == SIGTERM);
}

SCENARIO_WITH(a_chosen_bound_is_kept_at_the_call_all_the_same, BACKGROUND " MM_RETAIN=16M") {
    spike();
    CHECK_AT_MOST(current_stats().retained_bytes, 16 * MIB);
}

static void *outlive_main(void *unused) {
    usleep(50000);
    spike();
    return unused;
}

static void end_main_thread(void *unused) {
    start_thread(outlive_main, unused);
    pthread_exit(NULL);
}

SCENARIO_WITH(the_background_thread_keeps_no_process_alive, BACKGROUND) {
    alarm(60);
    end_main_thread(NULL);
}

SCENARIO_WITH(the_background_thread_keeps_no_child_alive, BACKGROUND) {
    skip_if_emulated("the emulator cannot start threads in a child of a threaded process");
    CHECK(in_child(end_main_thread, NULL).status == 0);
}

SCENARIO_WITH(a_program_runs_on_if_the_background_thread_cannot_start, BACKGROUND) {
    skip_if_emulated("the emulator has no seccomp");
    restart_after(refuse_threads);
    char path[64];
    CHECK(!find_other_thread(path));
    size_t before = resident_bytes();
    spike();
    CHECK_AT_MOST(resident_bytes(), before + 16 * MIB);
}
