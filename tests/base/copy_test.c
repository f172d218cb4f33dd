#include <criterion/criterion.h>

#include "base/copy.h"
#include "support/random.h"

Test(copy, copies_exactly_the_payload_at_every_offset) {
    enum { ROOM = 16 * KIB };
    static char memory[2 * ROOM];
    static char expected[2 * ROOM];
    Random random = random_seeded(1);
    for (size_t offset = 0; offset < 96; offset += GRANULE) {
        for (size_t size = 0; size < 10 * KIB; size += size % KIB == 1 ? KIB - 2 : 1) {
            for (size_t i = 0; i < sizeof memory; i++)
                memory[i] = expected[i] = (char)random_next(&random);
            memcpy(expected + ROOM + offset, expected, size);
            copy_payload(memory + ROOM + offset, memory, size);
            cr_assert_arr_eq(memory, expected, sizeof memory, "%zu bytes at %zu", size, offset);
        }
    }
}
