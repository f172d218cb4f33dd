/* A plug-in, opened with RTLD_DEEPBIND, hands its block to the program. Built once as each. */
#include <dlfcn.h>
#include <stdlib.h>

#ifdef AS_LIBRARY
void *make_block(void);

void *make_block(void) {
    return malloc(100);
}
#else
int main(int argc, char **argv) {
    void *plug_in = dlopen(argv[argc - 1], RTLD_NOW | RTLD_DEEPBIND);
    if (!plug_in)
        return 1;
    free(((void *(*)(void))dlsym(plug_in, "make_block"))());
    return 0;
}
#endif
