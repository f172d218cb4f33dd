// An allocation-heavy job for g++: large headers and many template instances.
#include <algorithm>
#include <functional>
#include <iostream>
#include <map>
#include <string>
#include <unordered_map>
#include <variant>
#include <vector>

template <int N> struct Key {
    int value;
    bool operator<(const Key &other) const {
        return value < other.value;
    }
};

template <int N> size_t exercise(const std::string &text) {
    std::map<Key<N>, std::vector<std::variant<Key<N>, std::string>>> groups;
    std::unordered_map<std::string, std::function<Key<N>(int)>> makers;
    makers[text] = [](int value) { return Key<N>{value}; };
    std::vector<Key<N>> keys{makers[text](2), makers[text](1)};
    std::sort(keys.begin(), keys.end());
    groups[keys[0]].emplace_back(text);
    if constexpr (N > 0)
        return groups.size() + exercise<N - 1>(text);
    return groups.size();
}

int main(int argc, char **argv) {
    const std::string text = argv[argc - 1];
    std::cout << exercise<1>(text) << '\n';
}
