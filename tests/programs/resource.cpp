// mm.hpp's corners. It exits with the number of the line that does not hold.
#include <cstdint>
#include <cstdlib>
#include <map>
#include <type_traits>

#include "mm.hpp"

#define REQUIRE(condition) ((condition) ? (void)0 : std::exit(__LINE__))

template <class Work> static bool throws_bad_alloc(Work work) {
    try {
        work();
    } catch (const std::bad_alloc &) {
        return true;
    }
    return false;
}

static void use(mm::heap_resource &resource) {
    void *nothing = resource.allocate(0);
    void *other = resource.allocate(0, 1);
    REQUIRE(nothing != other && mm_heap_owns(resource.get(), nothing));
    resource.deallocate(nothing, 0);
    REQUIRE(!mm_heap_owns(resource.get(), nothing));
    REQUIRE(reinterpret_cast<std::uintptr_t>(resource.allocate(10, 4096)) % 4096 == 0);
    REQUIRE(throws_bad_alloc([&] { (void)resource.allocate(SIZE_MAX / 4); }));
    std::pmr::map<int, int> squares(&resource);
    for (int i = 0; i < 100; i++)
        squares[i] = i * i;
    REQUIRE(mm_heap_check(resource.get()) == 0);
}

int main() {
    static_assert(!std::is_copy_constructible_v<mm::heap_resource>);
    static char buffer[65536];
    mm::heap_resource own(MM_BEST_FIT | MM_ZERO_FILL);
    mm::heap_resource fixed(buffer + 1, sizeof buffer - 1);
    use(own);
    use(fixed);
    REQUIRE(own == own && own != fixed);
    REQUIRE(throws_bad_alloc([] { mm::heap_resource tiny(buffer, 8); }));
    // Under a limit on the address space, this fails unless each heap is given back.
    for (int i = 0; i < 100; i++)
        (void)mm::heap_resource().allocate(std::size_t{100} << 20);
}
