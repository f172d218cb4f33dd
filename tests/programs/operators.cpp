// Uses every form of new and delete, and prints how many calls its own replacements have seen.
// -DREPLACES_NEW and -DREPLACES_MALLOC define those; -DONLY_REPLACES leaves out the rest, for a
// library; -DAS_PLUG_IN names main `run`.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <new>

extern "C" void *__libc_malloc(size_t size);
extern "C" void __libc_free(void *p);

#if defined(REPLACES_NEW) || defined(REPLACES_MALLOC) || !defined(WITH_LIBRARY)
int calls;
#else
extern int calls;
#endif

#if defined(REPLACES_NEW)
// The offset makes any mix-up with malloc and free a bad call.
void *operator new(size_t size) {
    calls++;
    char *p = static_cast<char *>(malloc(size + 16));
    return p ? p + 16 : throw std::bad_alloc();
}

void operator delete(void *p) noexcept {
    calls++;
    free(static_cast<char *>(p) - 16);
}
#elif defined(REPLACES_MALLOC)
extern "C" void *malloc(size_t size) {
    calls += size == 40;
    return __libc_malloc(size);
}

extern "C" void free(void *p) {
    __libc_free(p);
}
#endif

#if !defined(ONLY_REPLACES)
static int handled;

static void use_every_form() {
    const auto wide = std::align_val_t{256};
    operator delete(operator new(40));
    operator delete(operator new(40), 40);
    operator delete(operator new(40, std::nothrow), std::nothrow);
    operator delete[](operator new[](40));
    operator delete[](operator new[](40), 40);
    operator delete[](operator new[](40, std::nothrow), std::nothrow);
    void *aligned[] = {operator new(24, wide),
                       operator new(24, wide),
                       operator new(24, wide, std::nothrow),
                       operator new[](24, wide),
                       operator new[](24, wide),
                       operator new[](24, wide, std::nothrow)};
    for (void *p : aligned)
        if (reinterpret_cast<uintptr_t>(p) % 256 != 0)
            abort();
    operator delete(aligned[0], wide);
    operator delete(aligned[1], 24, wide);
    operator delete(aligned[2], wide, std::nothrow);
    operator delete[](aligned[3], wide);
    operator delete[](aligned[4], 24, wide);
    operator delete[](aligned[5], wide, std::nothrow);
}

#if defined(AS_PLUG_IN)
extern "C" int run() {
#else
int main() {
#endif
    calls = 0;
    for (int i = 0; i < 1000; i++)
        use_every_form();
    int seen = calls;
    volatile size_t too_much = SIZE_MAX / 4;
    std::set_new_handler([] { handled++, std::set_new_handler(nullptr); });
    try {
        printf("%p\n", operator new[](too_much, std::align_val_t{64}));
    } catch (const std::bad_alloc &error) {
        printf("%d calls, %d handled, %s\n", seen, handled, error.what());
    }
    return operator new (too_much, std::align_val_t{64}, std::nothrow) != nullptr;
}
#endif
