#include "shelf.h"

#include <cstring>

namespace shelf {

Book::Book(Book *next) : next(next), title(strdup("untitled")) {
}

Book *row_of(int count) {
    Book *first = nullptr;
    while (count-- > 0)
        first = new Book(first);
    return first;
}

int *page_numbers(int count) {
    return new int[count]();
}

std::map<int, std::string> catalogue(int count) {
    std::map<int, std::string> titles;
    while (count-- > 0)
        titles[count] = std::string(100, 'x');
    return titles;
}

} // namespace shelf
