/* Leaks through operator new, an inlined method, a template and the standard containers. */
#include <vector>

namespace shop {

static void *volatile kept;

struct Basket {
    inline __attribute__((always_inline)) void fill(int count) {
        kept = new long[count]; /* the inlined new */
        kept = nullptr;
    }
};

template <typename Item> __attribute__((noinline)) void order(Item count) {
    Basket().fill(count); /* the inlined call */
}

__attribute__((noinline)) void stock(int count) {
    auto *shelf = new std::vector<int>; /* the vector */
    shelf->reserve(count);              /* its elements */
    kept = shelf;
    kept = nullptr;
}

} // namespace shop

static __attribute__((noinline)) void wipe_stack() {
    volatile char area[16384];
    for (volatile char &byte : area)
        byte = 0;
}

int main(int argc, char **) {
    shop::order(argc + 99); /* the order */
    shop::stock(argc + 9);
    wipe_stack();
    return 0;
}
