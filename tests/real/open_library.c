/* A host in C, so that the C++ runtime arrives only with the library that it opens. */
#include <dlfcn.h>
#include <stdio.h>

int main(int count, char **arguments) {
    if (count != 2)
        return 2;
    /* Lazily, since a plug-in may call functions that only its real host has. */
    if (dlopen(arguments[1], RTLD_LAZY))
        return 0;
    puts(dlerror());
    return 1;
}
