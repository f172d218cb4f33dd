// Fills, sorts and rebuilds large standard containers, as a batch job does.
#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <deque>
#include <map>
#include <random>
#include <string>
#include <unordered_map>
#include <vector>

int main() {
    std::mt19937_64 random(1);
    uint64_t sum = 0;
    for (int round = 0; round < 3; round++) {
        std::vector<uint64_t> keys;
        std::unordered_map<uint64_t, std::string> names;
        for (int i = 0; i < 3000000; i++)
            keys.push_back(random() % 10000000);
        for (size_t i = 0; i < keys.size(); i += 8)
            names[keys[i]] = "record number " + std::to_string(keys[i]);
        std::map<uint64_t, std::vector<uint32_t>> groups;
        std::deque<std::string> found;
        for (size_t i = 0; i < keys.size(); i += 4) {
            groups[keys[i] % 20000].push_back(static_cast<uint32_t>(i));
            if (auto name = names.find(keys[i]); name != names.end())
                found.push_back(name->second);
        }
        std::vector<uint64_t> sorted(keys.begin(), keys.begin() + 1000000);
        std::stable_sort(sorted.begin(), sorted.end());
        sum += sorted[sorted.size() / 2] + found.size() + groups.rbegin()->second.size();
    }
    printf("%llu\n", static_cast<unsigned long long>(sum));
}
