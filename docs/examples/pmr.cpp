// Containers in a heap of their own, and in a buffer.
#include <cstdio>
#include <string>
#include <vector>

#include <mm.hpp>

int main() {
    mm::heap_resource heap;
    std::pmr::vector<std::pmr::string> words(&heap);
    words.emplace_back(100, 'x');
    std::printf("in the heap: %d\n", mm_heap_owns(heap.get(), words[0].data()));

    static char buffer[65536];
    mm::heap_resource fixed(buffer, sizeof buffer);
    try {
        std::pmr::vector<int> numbers(100000, &fixed);
    } catch (const std::bad_alloc &) {
        std::puts("the buffer is full");
    }
}
