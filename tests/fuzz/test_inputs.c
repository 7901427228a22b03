/* Runs the fuzzer's target without libFuzzer: on kept inputs, and on seeded ones. */
#include <glob.h>
#include <string.h>
#include <unistd.h>

#include "forge.h"

#define SECONDS_PER_INPUT 100

static void run_input(const uint8_t *input, size_t size)
{
    alarm(SECONDS_PER_INPUT);
    assert_int_equal(LLVMFuzzerTestOneInput(input, size), 0);
    alarm(0);
}

static void kept_inputs_break_nothing(void **state)
{
    (void)state;
    glob_t inputs;
    assert_int_equal(glob(INPUTS "/*", 0, NULL, &inputs), 0);
    for (size_t i = 0; i < inputs.gl_pathc; i++) {
        uint8_t input[4096];
        print_message("%s\n", inputs.gl_pathv[i]);
        FILE *file = fopen(inputs.gl_pathv[i], "re");
        assert_non_null(file);
        size_t size = fread(input, 1, sizeof(input), file);
        fclose(file);
        run_input(input, size);
    }
    globfree(&inputs);
}

static void seeded_inputs_break_nothing(void **state)
{
    (void)state;
    uint64_t dice = crash_seed();
    for (unsigned i = 0; i < crash_effort(100, 300, 10000); i++) {
        uint8_t input[1 + 4 * sizeof(struct forgery)];
        chance_fill(&dice, input, sizeof(input));
        run_input(input, sizeof(input));
    }
}

/* A target that only ever met bad checksums would find nothing, however long it ran. */
static void forgeries_pass_their_checks_and_reach_the_parsers(void **state)
{
    (void)state;
    struct specimen specimen;
    struct forge forge;
    uint64_t dice = 1;
    unsigned shapes = 0;
    specimen_make(&specimen, POOL_DAX, 1, SPECIMEN_KILLED);
    forge_init(&forge, &specimen);
    assert_true(forge.family_count >= 20);
    for (unsigned i = 0; i < 2 * forge.family_count; i++) {
        struct crash_pool copy = crash_copy(specimen.rig);
        struct forgery forgery;
        struct error found;
        chance_fill(&dice, &forgery, sizeof(forgery));
        forgery.family = (uint8_t)i;
        forgery.manner = 8;
        forge_apply(&forge, copy_bytes(&copy), &forgery);
        shapes += copy_check(&copy, &found) > 0 && !strstr(found.text, "checksum");
    }
    assert_true(shapes > forge.family_count / 2);
    for (unsigned i = 0; i < forge.family_count; i++)
        vec_free(&forge.families[i].places);
    specimen_free(&specimen);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(kept_inputs_break_nothing),
        cmocka_unit_test(seeded_inputs_break_nothing),
        cmocka_unit_test(forgeries_pass_their_checks_and_reach_the_parsers),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
