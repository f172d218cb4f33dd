/* A C program that opens a plug-in, and with it the C++ runtime, for itself alone. */
#include <dlfcn.h>

int main(int argc, char **argv) {
    void *plug_in = dlopen(argv[argc - 1], RTLD_NOW | RTLD_LOCAL);
    return plug_in ? ((int (*)(void))dlsym(plug_in, "run"))() : 2;
}
