/* The libFuzzer target: forges a pool, and then checks, dumps, uses or repairs it. */
#include <stdlib.h>
#include <string.h>

#include "forge.h"

#define FORGERIES_MAX 16

static void expect_sound_repair(const struct crash_pool *copy)
{
    struct error said, found;
    if (copy_repair(copy, true, &said) != REPAIR_DONE || copy_check(copy, &found) == 0)
        return;
    fprintf(stderr, "repair said:\n%sbut then the checker finds:\n%s", said.text, found.text);
    abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct specimen specimen;
    static struct forge forge;
    if (!specimen.rig) {
        specimen_make(&specimen, POOL_DAX, 1, SPECIMEN_KILLED);
        forge_init(&forge, &specimen);
    }
    if (size == 0)
        return 0;
    struct crash_pool copy = crash_copy(specimen.rig);
    struct forgery forgery;
    for (size_t i = 0; i < MIN((size - 1) / sizeof(forgery), FORGERIES_MAX); i++) {
        memcpy(&forgery, data + 1 + i * sizeof(forgery), sizeof(forgery));
        forge_apply(&forge, copy_bytes(&copy), &forgery);
    }

    struct error found;
    if (data[0] % 4 == 0)
        (void)copy_check(&copy, &found);
    else if (data[0] % 4 == 1)
        exercise_dump(&copy, data[0] / 4);
    else if (data[0] % 4 == 2)
        (void)exercise_mount(&copy);
    else
        expect_sound_repair(&copy);
    return 0;
}
