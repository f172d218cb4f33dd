// C++ that names nothing of libmm's, not even malloc.
#include <cstring>
#include <iostream>
#include <new>
#include <vector>

static int handler_calls;
static int *volatile sink;

static void handler() {
    if (++handler_calls == 2)
        std::set_new_handler(nullptr);
}

__attribute__((noinline)) void leak_through_new() {
    sink = new int[25];
    sink[0] = 1;
}

int main(int argc, char **argv) {
    std::ios::sync_with_stdio(false);
    if (argc > 1 && std::strcmp(argv[1], "leak") == 0)
        leak_through_new();
    std::set_new_handler(handler);
    try {
        std::vector<char> impossible(size_t(argc) << 50);
        std::cout << impossible.back();
    } catch (const std::bad_alloc &) {
        std::cout << "bad_alloc after " << handler_calls << " calls of the handler\n";
    }
}
