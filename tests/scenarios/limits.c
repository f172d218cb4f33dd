/* Running out, and asking for the impossible. */
#include <sys/resource.h>
#include <sys/sysinfo.h>

#include "scenarios/scenario.h"

#define ROOM (128 * MIB)

typedef struct Node {
    struct Node *next;
} Node;

static void check_share_of_room(size_t size, size_t room, size_t percent) {
    Node *list = NULL;
    size_t bytes = 0;
    for (Node *node; (node = malloc(size)); bytes += size) {
        node->next = list;
        list = node;
    }
    CHECK(errno == ENOMEM);
    CHECK_AT_MOST(room * percent / 100, bytes);
    while (list) {
        Node *next = list->next;
        free(list);
        list = next;
    }
}

static void check_room_for(size_t size, size_t room) {
    check_share_of_room(size, room, 85);
}

static int resource;

static size_t in_use(void) {
    return proc_bytes("/proc/self/status", resource == RLIMIT_AS ? "VmSize:" : "VmData:");
}

static void limit_room_to(size_t room) {
    size_t limit = in_use() + room;
    CHECK(setrlimit(resource, &(struct rlimit){limit, limit}) == 0);
}

static void set_limit(void) {
    limit_room_to(ROOM);
}

static void *check_room(void *unused) {
    static const size_t sizes[] = {256, 20000, MIB, 1000, 5 * MIB, 110 * MIB, 500};
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        check_room_for(sizes[i], ROOM);
    return unused;
}

static void *limit_and_check_room(void *unused) {
    set_limit();
    return check_room(unused);
}

SCENARIO(address_space_limit_from_the_start) {
    resource = RLIMIT_AS;
    restart_after(set_limit);
    check_room(NULL);
}

SCENARIO(data_limit_from_the_start) {
    resource = RLIMIT_DATA;
    restart_after(set_limit);
    check_room(NULL);
}

SCENARIO(address_space_limit_set_later_in_a_thread) {
    resource = RLIMIT_AS;
    in_thread(limit_and_check_room, NULL);
}

SCENARIO(data_limit_set_later) {
    resource = RLIMIT_DATA;
    free(filled(10 * MIB, 1));
    limit_and_check_room(NULL);
}

/* These sizes lose the most to their classes and to the ends of their slabs. */
SCENARIO(every_size_of_slot_gets_most_of_the_room) {
    skip_if_emulated("the emulator ignores limits on memory");
    resource = RLIMIT_AS;
    set_limit();
    for (size_t size = 8 * KIB + 1; size < 60 * KIB; size += 2 * KIB)
        check_share_of_room(size, ROOM, 80);
}

static void fill_tight_room(void *room) {
    limit_room_to((size_t)room);
    for (size_t size = 200; size < 100 * KIB; size *= 7)
        check_room_for(size, (size_t)room);
}

/* Only one copy of the block fits. */
static void grow_into_tight_room(void *room) {
    size_t most = (size_t)room / 10 * 9;
    limit_room_to((size_t)room);
    char *p = malloc(most);
    CHECK(p);
    free(p);
    CHECK((p = malloc(most / 8 * 5)));
    p[0] = 9;
    CHECK((p = realloc(p, most)) && p[0] == 9);
    free(p);
}

SCENARIO(no_reservation_takes_the_last_of_a_tight_address_space) {
    skip_if_emulated("the emulator ignores limits on memory");
    resource = RLIMIT_AS;
    for (size_t room = 6 * MIB; room < 500 * MIB; room *= 3) {
        Outcome outcome =
            in_child(room < 32 * MIB ? fill_tight_room : grow_into_tight_room, (void *)room);
        if (outcome.status != 0)
            fail(__FILE__, __LINE__, outcome.errors);
    }
}

static bool is_refused(const void *result) {
    bool refused = !result && errno == ENOMEM;
    errno = 0;
    return refused;
}

static void check_refusal(size_t size) {
    size = launder_size(size);
    void *result = &result;
    CHECK(is_refused(malloc(size)) && is_refused(mm_malloc(size)) && is_refused(calloc(1, size)));
    CHECK(is_refused(valloc(size)) && is_refused(pvalloc(size)) && is_refused(memalign(GIB, size)));
    CHECK(posix_memalign(&result, 64, size) == ENOMEM && result == &result);
    for (size_t old = 24; old <= 48 * MIB; old *= 128) {
        char *p = filled(old, 5);
        CHECK(is_refused(realloc(launder(p), size)) && is_filled(p, old, 5));
        free(p);
    }
}

SCENARIO(impossible_sizes_are_refused) {
    for (size_t below = 0; below < 4 * MIB; below = below * 3 + 1) {
        check_refusal(SIZE_MAX - below);
        check_refusal(PTRDIFF_MAX - below);
    }
    size_t half = launder_size((size_t)1 << 32);
    char *p = filled(100, 5);
    CHECK(is_refused(calloc(half, half)) && is_refused(mm_calloc(half + 1, half)));
    CHECK(is_refused(reallocarray(launder(p), half, half)) && is_filled(p, 100, 5));
    CHECK(is_refused(aligned_alloc(launder_size((size_t)1 << 63), 1)));
}

SCENARIO(every_alignment_up_to_a_gib_is_served) {
    for (size_t alignment = 1; alignment <= GIB; alignment *= 2) {
        for (size_t size = 1; size < 10 * MIB; size *= 23) {
            char *p = aligned_alloc(alignment, size);
            CHECK(p && (uintptr_t)p % alignment == 0 && malloc_usable_size(p) >= size);
            p[0] = p[size - 1] = 1;
            free(p);
        }
    }
}

static size_t ram_and_swap(void) {
    struct sysinfo info;
    CHECK(sysinfo(&info) == 0);
    FILE *setting = fopen("/proc/sys/vm/overcommit_memory", "r");
    if (!setting || getc(setting) != '0')
        skip("the overcommit rule is not the default one");
    CHECK(fclose(setting) == 0);
    return (info.totalram + info.totalswap) * info.mem_unit;
}

SCENARIO(far_more_than_ram_is_refused) {
    skip_if_emulated("the emulator reserves address space in a way of its own");
    check_refusal(ram_and_swap() + GIB);
    check_refusal(ram_and_swap() * 20);
}

static void do_nothing(void *unused) {
    (void)unused;
}

SCENARIO(fork_works_with_more_than_ram_untouched) {
    skip_if_emulated("the emulator reserves address space in a way of its own");
    size_t goal = ram_and_swap() / 4 * 5;
    if (goal > 100 * GIB)
        skip("too much RAM to outgrow");
    for (size_t size = 30 * MIB; size <= 300 * MIB; size *= 10)
        for (size_t bytes = 0; bytes < goal; bytes += size)
            CHECK(malloc(size));
    CHECK(in_child(do_nothing, NULL).status == 0);
}
