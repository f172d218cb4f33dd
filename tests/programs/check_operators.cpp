// Allocates in the way that the first word names, and frees in that of the second. As a library
// (-DPRIVATE_OPERATORS) or with -DREPLACES, it has operators of its own.
#include <cstdlib>
#include <new>
#include <string>
#include <vector>

struct Base {
    int first = 0;
};
struct Derived : Base {
    int more[9] = {};
};
struct alignas(64) Wide {
    ~Wide() {
    }
};
struct Item {
    ~Item() {
    }
};

#if defined(REPLACES) || defined(PRIVATE_OPERATORS)
void *operator new(size_t size) {
    return std::malloc(size);
}
void operator delete(void *p) noexcept {
    std::free(p);
}
void operator delete(void *p, size_t) noexcept {
    std::free(p);
}
#endif

#ifdef PRIVATE_OPERATORS
extern "C" int *exchange_number(int *number) {
    delete number;
    return new int;
}
#else
extern "C" __attribute__((weak)) int *exchange_number(int *number);

static void *volatile block;

static void allocate(const std::string &how) {
    if (how == "malloc")
        block = std::malloc(sizeof(int));
    if (how == "new")
        block = new int;
    if (how == "nothrow")
        block = new (std::nothrow) int;
    if (how == "new[]")
        block = new int[1];
    if (how == "derived")
        block = new Derived;
    if (how == "wide")
        block = new Wide;
    if (how == "wide[]")
        block = new Wide[3];
    if (how == "no-items")
        block = new Item[0];
    if (how == "no-wide-items")
        block = new Wide[0];
    if (how == "library")
        block = exchange_number(new int);
}

static void release(const std::string &how) {
    if (how == "free")
        std::free(block);
    if (how == "realloc")
        std::free(std::realloc(block, 100));
    if (how == "delete")
        delete static_cast<int *>(block);
    if (how == "delete[]")
        delete[] static_cast<int *>(block);
    if (how == "base")
        delete static_cast<Base *>(block);
    if (how == "wide")
        delete static_cast<Wide *>(block);
    if (how == "wide[]")
        delete[] static_cast<Wide *>(block);
}

int main(int, char **argv) {
    std::vector<std::string> words(argv, argv + 3); // which brings in placement new
    allocate(words[1]);
    release(words[2]);
}
#endif
