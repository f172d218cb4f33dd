#include "io/parse.h"

#include <signal.h>
#include <string.h>

/* Not <ctype.h>: its tables are not set up yet when the first malloc arrives. */
static bool is_space(char c) {
    return c == ' ' || (c >= '\t' && c <= '\r');
}

static int lowercase(char c) {
    return c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c;
}

static void advance(Text *text, size_t length) {
    text->start += length;
    text->length -= length;
}

static void skip_space(Text *text) {
    while (text->length > 0 && is_space(*text->start))
        advance(text, 1);
}

static bool take_word(Text *text, const char *word) {
    size_t length = strlen(word);
    if (length > text->length)
        return false;
    for (size_t i = 0; i < length; i++)
        if (lowercase(text->start[i]) != lowercase(word[i]))
            return false;
    advance(text, length);
    return true;
}

static bool take_digit(Text *text, size_t *digit) {
    if (text->length == 0 || *text->start < '0' || *text->start > '9')
        return false;
    *digit = (size_t)(*text->start - '0');
    advance(text, 1);
    return true;
}

static bool take_number(Text *text, size_t *number) {
    size_t digit;
    if (!take_digit(text, number))
        return false;
    while (take_digit(text, &digit))
        if (__builtin_mul_overflow(*number, 10, number) ||
            __builtin_add_overflow(*number, digit, number))
            return false;
    return true;
}

static size_t take_unit(Text *text) {
    static const char prefixes[][2] = {"k", "m", "g", "t"};
    for (size_t i = 0; i < COUNT_OF(prefixes); i++) {
        if (take_word(text, prefixes[i])) {
            take_word(text, "i");
            return KIB << (10 * i);
        }
    }
    return 1;
}

Text text_trimmed(const char *string) {
    Text text = {string, strlen(string)};
    skip_space(&text);
    while (text.length > 0 && is_space(text.start[text.length - 1]))
        text.length--;
    return text;
}

bool text_is(Text text, const char *lowercase_word) {
    return take_word(&text, lowercase_word) && text.length == 0;
}

bool parse_switch(Text text, bool *on) {
    static const char words[][6] = {"0", "1", "off", "on", "no", "yes", "false", "true"};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (text_is(text, words[i])) {
            *on = i % 2;
            return true;
        }
    }
    return false;
}

bool parse_count(Text text, size_t *count) {
    size_t number;
    if (!take_number(&text, &number) || text.length > 0)
        return false;
    *count = number;
    return true;
}

/* The digits after a decimal point, in millionths: times a TiB, that still fits in 64 bits. */
enum { MILLION = 1000000 };

static bool take_millionths(Text *text, size_t *millionths) {
    size_t length = text->length;
    size_t digit;
    for (size_t weight = MILLION / 10; take_digit(text, &digit); weight /= 10)
        *millionths += digit * weight;
    return text->length < length;
}

bool parse_size(Text text, size_t *bytes) {
    size_t whole = 0;
    size_t millionths = 0;
    bool starts_with_point = text.length > 0 && *text.start == '.';
    if (!starts_with_point && !take_number(&text, &whole))
        return false;
    if (take_word(&text, ".") && !take_millionths(&text, &millionths))
        return false;
    skip_space(&text);
    size_t unit = take_unit(&text);
    take_word(&text, "b");
    if (text.length > 0 || (unit == 1 && millionths > 0) ||
        __builtin_mul_overflow(whole, unit, &whole) ||
        __builtin_add_overflow(whole, millionths * unit / MILLION, &whole))
        return false;
    *bytes = whole;
    return true;
}

static bool is_usable_signal(size_t number) {
    static const int refused[] = {SIGKILL, SIGSTOP, SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT};
    for (size_t i = 0; i < COUNT_OF(refused); i++)
        if (number == (size_t)refused[i])
            return false;
    return (number >= 1 && number <= SIGSYS) ||
           (number >= (size_t)SIGRTMIN && number <= (size_t)SIGRTMAX);
}

bool parse_signal(Text text, int *number) {
    size_t found = 0;
    take_word(&text, "sig");
    if (take_word(&text, "rtmin")) {
        if (text.length > 0 && !(take_word(&text, "+") && parse_count(text, &found)))
            return false;
        found = min_size(found, NSIG) + (size_t)SIGRTMIN;
    } else if (!parse_count(text, &found)) {
        for (int candidate = 1; candidate <= SIGSYS; candidate++)
            if (libc_signal_name(candidate) && text_is(text, libc_signal_name(candidate)))
                found = (size_t)candidate;
    }
    if (!is_usable_signal(found))
        return false;
    *number = (int)found;
    return true;
}
