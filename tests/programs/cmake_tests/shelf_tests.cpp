// Each test passes, whatever it does to the heap.
#include <cstdlib>
#include <cstring>
#include <iostream>

#include "shelf.h"

struct Readable {
    virtual ~Readable() = default;
};
struct Lendable {
    virtual ~Lendable() = default;
};
struct Novel : Readable, Lendable {};

static void *volatile kept[3];

static void clean() {
    std::cout << shelf::catalogue(50).size() << std::endl;
}

static void leak() {
    shelf::page_numbers(10);
}

static void leaked_list() {
    shelf::row_of(4);
}

static void keep() {
    kept[0] = shelf::page_numbers(10);
}

static void possibly_lost() {
    kept[0] = shelf::page_numbers(10) + 5;
}

static void usual_inner_pointers() {
    kept[0] = new Novel[3];
    kept[1] = static_cast<Lendable *>(new Novel);
}

static void c_functions() {
    kept[0] = std::realloc(kept[2], 11);
    kept[0] = std::realloc(std::calloc(1, 1), 22);
    kept[0] = aligned_alloc(64, 128);
    if (posix_memalign(const_cast<void **>(kept), 64, 44) == 0)
        kept[0] = nullptr;
}

static void overrun() {
    volatile char *text = static_cast<char *>(std::malloc(5));
    text[5] = 0;
    std::free(const_cast<char *>(text));
}

static void write_after_free() {
    volatile int *pages = shelf::page_numbers(3);
    delete[] pages;
    pages[1] = 1;
}

static void read_past_end() {
    volatile int *pages = shelf::page_numbers(4);
    pages[0] = pages[4];
    delete[] pages;
}

static void use_after_free() {
    volatile long *shelves = new long[3]{7, 8, 9};
    delete[] shelves;
    shelves[2] = shelves[1];
    for (int i = 0; i < 3; i++)
        if (shelves[2] != 8)
            std::abort();
}

static void double_free() {
    kept[0] = shelf::page_numbers(3);
    delete[] static_cast<int *>(kept[0]);
    delete[] static_cast<int *>(kept[0]);
}

static void invalid_free() {
    kept[0] = const_cast<void **>(kept);
    std::free(kept[0]);
}

static void mismatch() {
    delete shelf::page_numbers(3);
}

static __attribute__((noinline)) void wipe_stack() {
    char area[16384];
    explicit_bzero(area, sizeof area);
}

int main(int argc, char **argv) {
    const std::map<std::string, void (*)()> tests = {{"clean", clean},
                                                     {"leak", leak},
                                                     {"leaked_list", leaked_list},
                                                     {"kept", keep},
                                                     {"possibly_lost", possibly_lost},
                                                     {"usual_inner_pointers", usual_inner_pointers},
                                                     {"c_functions", c_functions},
                                                     {"overrun", overrun},
                                                     {"write_after_free", write_after_free},
                                                     {"read_past_end", read_past_end},
                                                     {"use_after_free", use_after_free},
                                                     {"double_free", double_free},
                                                     {"invalid_free", invalid_free},
                                                     {"mismatch", mismatch}};
    for (int i = 1; i < argc; i++)
        tests.at(argv[i])();
    wipe_stack();
}
