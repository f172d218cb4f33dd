// Builds up 40 MB in an inlined function, and ends as it is told: `hoarder ENDING [ROUNDS]`. With
// `wait`, it prints its process id and waits for a signal. With `aligned`, it starts with
// 80,000 padded blocks.
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <string>
#include <unistd.h>
#include <vector>

namespace shop {

struct Order {
    char text[400];
};

using Orders = std::vector<std::unique_ptr<Order>>;

template <typename Item>
__attribute__((always_inline)) inline void take_order(std::vector<std::unique_ptr<Item>> &orders) {
    orders.push_back(std::make_unique<Item>()); // the hoard
}

__attribute__((noinline)) void serve(Orders &orders, int customers) {
    for (int i = 0; i < customers; i++) {
        take_order(orders);
        std::string receipt(100 + i % 50, 'r');
        asm volatile("" : : "r"(receipt.data()) : "memory");
    }
}

} // namespace shop

int main(int argc, char **argv) {
    std::string ending = argc > 1 ? argv[1] : "exit";
    for (int i = 0; ending == "aligned" && i < 80000; i++)
        asm volatile("" : : "r"(operator new (600, std::align_val_t{1024})) : "memory");
    shop::Orders orders;
    orders.reserve(100000);
    for (long round = argc > 2 ? strtol(argv[2], nullptr, 10) : 1; round > 0; round--) {
        shop::serve(orders, 100000 - static_cast<int>(orders.size()));
        orders.resize(25000);
    }
    if (ending == "_exit")
        _exit(5);
    if (ending == "crash")
        abort();
    if (ending == "wait") {
        printf("%d\n", getpid());
        (void)fflush(stdout);
        pause();
    }
    return 3;
}
