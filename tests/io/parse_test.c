#include <criterion/criterion.h>
#include <signal.h>

#include "io/parse.h"

Test(parse, sizes_as_people_type_them) {
    static const struct {
        const char *text;
        size_t bytes;
    } cases[] = {
        {"0", 0},
        {"65536", 65536},
        {"64k", 64 * KIB},
        {"64M", 64 * MIB},
        {"64 MB", 64 * MIB},
        {"64MiB", 64 * MIB},
        {"1.5G", GIB / 2 * 3},
        {"\t2 tib \r\n", 2048 * GIB},
        {".5k", 512},
        {"12b", 12},
        {"007K", 7 * KIB},
        {"18446744073709551615", SIZE_MAX},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        size_t bytes = 1;
        cr_expect(parse_size(text_trimmed(cases[i].text), &bytes) && bytes == cases[i].bytes, "%s",
                  cases[i].text);
    }
}

Test(parse, what_is_no_size_changes_nothing) {
    static const char *const texts[] = {"",
                                        "k",
                                        "-1",
                                        "1.5",
                                        "1..5k",
                                        "1.k",
                                        "64 M B",
                                        "64x",
                                        "0x10",
                                        "1e3",
                                        "6 4",
                                        "1,5G",
                                        "18446744073709551616",
                                        "17179869184G"};
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        size_t bytes = 1;
        cr_expect(!parse_size(text_trimmed(texts[i]), &bytes) && bytes == 1, "%s", texts[i]);
    }
}

Test(parse, switches) {
    static const char *const texts[] = {"0", " 1", "OFF", "On\r", "no", "YES", "False", "true"};
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        bool on = i % 2 == 0;
        cr_expect(parse_switch(text_trimmed(texts[i]), &on) && on == i % 2, "%s", texts[i]);
    }
    cr_expect(!parse_switch(text_trimmed("onn"), &(bool){0}) &&
              !parse_switch(text_trimmed("2"), &(bool){0}));
}

static int signal_named(const char *text) {
    int number = 0;
    parse_signal(text_trimmed(text), &number);
    return number;
}

Test(parse, signals) {
    cr_expect(signal_named("USR1") == SIGUSR1 && signal_named("sigusr2") == SIGUSR2);
    cr_expect(signal_named("10") == 10 && signal_named("RTMIN+3") == SIGRTMIN + 3);
    cr_expect(!signal_named("KILL") && !signal_named("SEGV") && !signal_named("0"));
    cr_expect(!signal_named("32") && !signal_named("RTMIN+99") && !signal_named("USR"));
}
