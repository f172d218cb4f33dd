/* Code that copes badly, or well, with a failed allocation, for the tests of --fail-each. */
// NOLINTBEGIN(clang-analyzer-*): the bugs are the point
#include <dlfcn.h>

#include "checked.h"

static void *volatile kept;

static NOINLINE void careless(void) {
    char *volatile text = malloc(10);
    *text = 0;
    free(text);
}

static NOINLINE void leaky(void) {
    kept = malloc(111);
    void *volatile second = kept ? malloc(20) : NULL;
    if (second)
        free(kept);
    free(second);
    kept = NULL;
}

static NOINLINE void twice(void) {
    kept = malloc(30);
    void *larger = kept ? realloc(kept, 60) : NULL;
    if (!larger)
        free(kept);
    free(larger ?: kept);
    kept = NULL;
}

static NOINLINE void stubborn(void) {
    kept = malloc(40);
    while (!kept)
        pause();
    free(kept);
}

static NOINLINE void careful(void) {
    free(kept = malloc(50));
}

static NOINLINE void wipe_stack(void) {
    char area[16384];
    explicit_bzero(area, sizeof area);
}

CASE(copes) {
    if (has_word("known"))
        kept = malloc(999);
    for (int i = 0; i < (has_word("often") ? 2000 : 2); i++)
        careful();
    if (has_word("input") && getchar() != 'x')
        return;
    if (has_word("careless"))
        careless();
    if (has_word("leaky"))
        leaky();
    if (has_word("twice"))
        twice();
    if (has_word("stubborn"))
        stubborn();
    wipe_stack();
}

static void *end_at_once(void *unused) {
    pthread_exit(unused);
}

/* Prints which of its own calls has failed, after all that the checker has a part in. */
CASE(counts) {
    pthread_join(start(end_at_once, NULL), NULL);
    dlclose(dlopen("libm.so.6", RTLD_NOW));
    for (int i = 1; i <= 40; i++) {
        kept = malloc(10);
        if (!kept)
            printf("%d\n", i);
        free(kept);
    }
}

int main(int argc, char **argv) {
    (void)argc;
    return run_case(argv);
}
// NOLINTEND(clang-analyzer-*)
