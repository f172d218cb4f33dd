/* Locks all its memory under an ordinary user's limit, and prints how many bytes it then gets in
 * blocks from SMALLEST up through so many DOUBLINGS: `locks_memory SMALLEST DOUBLINGS [thread]`. */
#include <linux/capability.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "../support/random.h"

enum { LIMIT = 8 << 20, CANNOT_RUN_HERE = 77 };

static size_t smallest;
static unsigned doublings;

/* Returns the lesser of two fillings, so that freed memory has to be usable again. */
static void *fill_twice(void *least) {
    for (int round = 0; round < 2; round++) {
        Random random = random_seeded(1);
        void **list = NULL;
        size_t bytes = 0;
        for (void **block; bytes <= LIMIT; list = block) {
            size_t size = random_size(&random, smallest, doublings);
            if (!(block = malloc(size)))
                break;
            *block = list;
            bytes += size;
        }
        if (bytes > LIMIT)
            abort();
        for (void **next; list; list = next) {
            next = *list;
            free(list);
        }
        if (bytes < *(size_t *)least)
            *(size_t *)least = bytes;
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc < 3)
        return 2;
    smallest = strtoul(argv[1], NULL, 10);
    doublings = (unsigned)strtoul(argv[2], NULL, 10);
    /* Root has no limit until it gives up its capabilities. */
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
    struct __user_cap_data_struct none[2] = {{0}};
    if (syscall(SYS_capset, &header, none) != 0 ||
        setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){LIMIT, LIMIT}) != 0)
        return CANNOT_RUN_HERE;
    free(malloc(smallest));
    if (mlockall(MCL_CURRENT | MCL_FUTURE) != 0) {
        perror("mlockall");
        return 1;
    }
    size_t least = SIZE_MAX;
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 128 << 10);
    if (argc == 3)
        fill_twice(&least);
    else if (pthread_create(&thread, &attributes, fill_twice, &least) || pthread_join(thread, NULL))
        return 1;
    printf("%zu\n", least);
    return 0;
}
