/* The differential test, while the SANS thread moves borders at random and without a pause. */
#include "differential.h"
#include "names_format.h"

static uint64_t moves_ever_made(struct fs *fs)
{
    uint64_t count;
    pool_off anchor = pool_anchor(ANCHOR_NAMES, ANCHOR_MOVE_COUNT);
    assert_ok(TX_READ(fs->store.journal, tx, tx_load_word(tx, anchor, &count, "move count")));
    return count;
}

/* The areas have their full size, so every move is one that the thread forced. */
static void agrees_while_borders_move(void **state)
{
    (void)state;
    const struct fs_options options = {.names.restless = true, .count_holds = true};
    for (unsigned round = 0; round < (test_is_long() ? 25 : 1); round++) {
        struct fixture *fixture = fixture_open(POOL_MEMORY, 128 * MIB, &options);
        differential_run(fixture, fixture_seed() + 3 + 10 * round, 12000);
        assert_true(moves_ever_made(fixture->fs) >= 20);
        fixture_close(fixture);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(agrees_while_borders_move)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
