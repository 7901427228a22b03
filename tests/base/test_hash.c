/* Pools hold these hashes, so they must not depend on the instructions that compute them. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <xxhash.h>

#include "base.h"

static void every_length_and_alignment_gives_plain_xxh3(void **state)
{
    static uint8_t bytes[5000];
    (void)state;
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = (uint8_t)hash_mix(i);
    for (size_t length = 0; length <= 4200; length++) {
        const uint8_t *from = bytes + length % 67;
        uint64_t seed = length % 5 ? hash_mix(length) : 0;
        assert_int_equal(hash_bytes(from, length, seed), XXH3_64bits_withSeed(from, length, seed));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_length_and_alignment_gives_plain_xxh3),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
