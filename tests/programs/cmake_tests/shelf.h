// A small library, for tests that misuse it.
#pragma once

#include <map>
#include <string>

namespace shelf {

struct Book {
    explicit Book(Book *next);
    Book *next;
    char *title;
};

Book *row_of(int count);
int *page_numbers(int count);
std::map<int, std::string> catalogue(int count);

} // namespace shelf
