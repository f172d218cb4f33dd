/* A test with a memory error, to prove that a run of Criterion under Valgrind can fail. */
#include <criterion/criterion.h>

Test(planted, read_past_a_block) {
    char *volatile block = calloc(1, 8);
    cr_assert_neq(block[8], 'x');
}
