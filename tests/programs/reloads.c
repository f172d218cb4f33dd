/* Opens, runs and closes each plug-in that it is given, so that they lie at the same address in
 * turn. With -DFRAME=bytes it is such a plug-in, which loses a block of that size. */
#include <dlfcn.h>
#include <stdlib.h>

#ifdef FRAME
int run(void);

int run(void) {
    void *volatile frame[FRAME / sizeof(void *)];
    frame[0] = malloc(FRAME);
    frame[0] = NULL;
    return 0;
}
#else
int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        void *plug_in = dlopen(argv[i], RTLD_NOW);
        if (!plug_in || ((int (*)(void))dlsym(plug_in, "run"))() != 0 || dlclose(plug_in) != 0)
            return 1;
    }
    return 0;
}
#endif
