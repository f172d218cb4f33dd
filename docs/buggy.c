/* The program that checking.md examines. It has a bug in each function. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static char *copy_name(const char *name) {
    char *copy = malloc(strlen(name)); /* no room for the terminator */
    return strcpy(copy, name);
}

int main(int argc, char **argv) {
    char *name = copy_name(argc > 1 ? argv[1] : "world");
    char *greeting = strdup("hello");
    printf("%s, %s\n", greeting, name);
    free(name);
    if (argc > 2)
        return name[0];
    return 0;
}
