// Memory resources side by side: `RESOURCE=NAME resources WORK THREADS` prints the CPU seconds that
// one step of the work costs. With several threads, each has a resource of its own.
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <map>
#include <memory>
#include <memory_resource>
#include <string>
#include <thread>
#include <vector>

#include "mm.hpp"
#include "support/random.h"

namespace {

using Resource = std::unique_ptr<std::pmr::memory_resource>;
using Make = Resource (*)();
using Map = std::pmr::map<std::pmr::string, std::pmr::string>;

template <typename Type, auto... Arguments> Resource make() {
    return std::make_unique<Type>(Arguments...);
}

// Blocks of 16 to 256 bytes are replaced at random.
template <size_t Live> size_t churn(Make make_resource) {
    constexpr size_t STEPS = 3000000;
    Resource resource = make_resource();
    Random random = random_seeded(1);
    std::vector<std::pair<void *, size_t>> blocks(Live);
    for (size_t step = 0; step < STEPS; step++) {
        auto &[block, size] = blocks[random_below(&random, Live)];
        if (block)
            resource->deallocate(block, size);
        size = random_between(&random, 16, 256);
        block = resource->allocate(size);
        *static_cast<volatile char *>(block) = 1;
    }
    return STEPS;
}

// A key is too long to be stored in its string. A step is an insertion, and in the end its removal.
void fill_and_drop(std::pmr::memory_resource *resource, Random *random, size_t entries) {
    Map map(resource);
    for (size_t i = 0; i < entries; i++) {
        std::pmr::string key(std::to_string(random_next(random)), resource);
        map.try_emplace(std::move(key), random_between(random, 8, 100), 'v');
    }
}

constexpr size_t INSERTIONS = 600000;

template <size_t Entries> size_t maps(Make make_resource) {
    Resource resource = make_resource();
    Random random = random_seeded(1);
    for (size_t done = 0; done < INSERTIONS; done += Entries)
        fill_and_drop(resource.get(), &random, Entries);
    return INSERTIONS;
}

// Each map has a resource of its own.
template <size_t Entries> size_t requests(Make make_resource) {
    Random random = random_seeded(1);
    for (size_t done = 0; done < INSERTIONS; done += Entries)
        fill_and_drop(make_resource().get(), &random, Entries);
    return INSERTIONS;
}

const std::map<std::string, Make> resources = {
    {"any-fit", make<mm::heap_resource>},
    {"first-fit", make<mm::heap_resource, MM_FIRST_FIT>},
    {"unsynchronized", make<std::pmr::unsynchronized_pool_resource>},
    {"synchronized", make<std::pmr::synchronized_pool_resource>},
};

const std::map<std::string, size_t (*)(Make)> works = {
    {"churn-1000", churn<1000>},  {"churn-100000", churn<100000>}, {"map-1000", maps<1000>},
    {"map-100000", maps<100000>}, {"request-100", requests<100>},  {"request-5000", requests<5000>},
};

} // namespace

int main(int argc, char **argv) {
    size_t count = argc == 3 ? strtoul(argv[2], nullptr, 10) : 0;
    const char *name = getenv("RESOURCE");
    if (count == 0 || !name || resources.count(name) == 0 || works.count(argv[1]) == 0) {
        (void)fputs("usage: RESOURCE=NAME resources WORK THREADS\n", stderr);
        return 2;
    }
    auto work = [=] { return works.at(argv[1])(resources.at(name)); };
    std::clock_t start = std::clock();
    std::vector<std::thread> others;
    while (others.size() + 1 < count)
        others.emplace_back(work);
    size_t steps = work() * count;
    for (std::thread &other : others)
        other.join();
    printf("%.4g\n",
           static_cast<double>(std::clock() - start) / CLOCKS_PER_SEC / static_cast<double>(steps));
    return fflush(stdout) != 0;
}
