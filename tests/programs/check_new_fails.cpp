// Prints which of its calls of new has failed. With an argument, that loses a block.
#include <cstdio>
#include <new>

static int *volatile first;
static int *volatile second;

int main(int argc, char **) {
    for (int i = 1; i <= 10; i++) {
        try {
            first = new int;
            second = new int[2];
            delete[] second;
        } catch (const std::bad_alloc &) {
            std::printf("%d\n", i);
            first = argc > 1 ? nullptr : first;
        }
        delete first;
        first = nullptr;
    }
}
