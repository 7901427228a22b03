#include "support.h"

#include <string.h>

static void sizes_are_read_as_people_type_them(void **state)
{
    (void)state;
    static const struct {
        const char *text;
        uint64_t size;
    } cases[] = {
        {"4G", 4 * GIB},   {"4g", 4 * GIB},        {"4GiB", 4 * GIB},
        {"4GB", 4 * GIB},  {"4gib", 4 * GIB},      {"4 GiB", 4 * GIB},
        {" 4G ", 4 * GIB}, {"4096M", 4 * GIB},     {"1.5G", 1536 * MIB},
        {".5k", 512},      {"33554432", 32 * MIB}, {"100B", 100},
        {"16T", 16 * TIB}, {"010M", 10 * MIB},     {"18446744073709551615", UINT64_MAX},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint64_t size = 0;
        assert_ok(size_parse(cases[i].text, &size, NULL));
        assert_int_equal(size, cases[i].size);
    }
}

static void bad_sizes_are_refused_with_the_cause(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"1,5G", "comma"}, {"", "number"},   {"G", "number"},    {"-1G", "negative"},
        {"4X", "unit"},    {"4Gb4", "unit"}, {"1.2.3G", "unit"}, {"1.5", "no unit"},
        {"0x10M", "unit"}, {"16E", "large"}, {"4 G B", "unit"},  {"18446744073709551616", "large"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint64_t size = 0;
        struct error error;
        assert_true(size_parse(cases[i][0], &size, &error) < 0);
        if (!strstr(error.text, cases[i][1]))
            fail_msg("'%s' gave: %s", cases[i][0], error.text);
    }
}

static void sizes_are_shown_in_binary_units(void **state)
{
    (void)state;
    assert_string_equal(SIZE_TEXT(1023), "1023 B");
    assert_string_equal(SIZE_TEXT(32 * MIB), "32 MiB");
    assert_string_equal(SIZE_TEXT(1536 * MIB), "1.5 GiB");
}

static void names_stay_text(void **state)
{
    (void)state;
    assert_string_equal(ESCAPED("caf\xc3\xa9 \xf0\x9f\x99\x82"), "caf\xc3\xa9 \xf0\x9f\x99\x82");
    assert_string_equal(ESCAPED("a\n\x1b[2J\\x"), "a\\x0a\\x1b[2J\\\\x");
    /* Cut short, overlong, a surrogate, a C1 control and a line separator. */
    assert_string_equal(ESCAPED("\xc3"), "\\xc3");
    assert_string_equal(ESCAPED("\xc0\xaf"), "\\xc0\\xaf");
    assert_string_equal(ESCAPED("\xed\xa0\x80"), "\\xed\\xa0\\x80");
    assert_string_equal(ESCAPED("\xc2\x9b"), "\\xc2\\x9b");
    assert_string_equal(ESCAPED("\xe2\x80\xa8"), "\\xe2\\x80\\xa8");
    char small[6];
    assert_string_equal(text_escape(small, sizeof small, "ab\n", 3), "ab");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_read_as_people_type_them),
        cmocka_unit_test(bad_sizes_are_refused_with_the_cause),
        cmocka_unit_test(sizes_are_shown_in_binary_units),
        cmocka_unit_test(names_stay_text),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
