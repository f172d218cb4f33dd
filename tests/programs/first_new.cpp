// The first `new` of a process, in places where a call of the loader would show. -DBASE, -DMIDDLE
// and -DTOP are a plug-in and the two libraries below it; -DVERSION=n is one that is reloaded.
#include <cstdio>
#include <dlfcn.h>
#include <pthread.h>
#include <string>

#if defined(BASE)
static void *allocate(void *) {
    return new int(42);
}

// The loader's lock is held while this waits.
static int *from_a_thread() {
    pthread_t thread;
    void *result;
    pthread_create(&thread, nullptr, allocate, nullptr);
    pthread_join(thread, &result);
    return static_cast<int *>(result);
}

int *table = from_a_thread();
#elif defined(MIDDLE)
extern int *table;
int copy = *table;
#elif defined(TOP)
extern int copy;

extern "C" int run() {
    return copy != 42;
}
#elif defined(VERSION)
extern "C" int run() {
    int *volatile p = new int(VERSION);
    printf("running %d\n", *p);
    delete p;
    return 0;
}

__attribute__((destructor)) static void unload() {
    printf("unloading %d\n", VERSION);
}
#else
int main() {
    dlopen("/no/such/plug-in.so", RTLD_NOW);
    std::string message = "cannot load the plug-in: ";
    const char *error = dlerror();
    puts((message + (error ? error : "no error")).c_str());
}
#endif
