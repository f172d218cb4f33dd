/* Allocates before main and after it. Built once as a library and once as the program.
 * Each place prints its first byte, which MM_FILL=junk makes known. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static void report(const char *place) {
    unsigned char *volatile p = malloc(100);
    dprintf(STDOUT_FILENO, "%s %x\n", place, p[0]); // NOLINT: reads the fill on purpose
    free(p);
}

#ifdef AS_LIBRARY
__attribute__((constructor)) static void constructor(void) {
    report("constructor");
}

__attribute__((destructor)) static void destructor(void) {
    report("destructor");
}
#else
static void before_all(void) {
    report("preinit");
}

__attribute__((used, section(".preinit_array"))) static void (*const early)(void) = before_all;

static void at_exit(void) {
    report("exit");
}

int main(void) {
    return atexit(at_exit);
}
#endif
