/* Regions give the page table's bytes in one piece, within their budget of mappings. */
#include <stdio.h>
#include <string.h>

#include "data_rig.h"

#define PIECE (64 * KIB)

static uint8_t bytes[MIB];

static int fill_bytes(void **state)
{
    (void)state;
    chance_fill(&(uint64_t){1}, bytes, sizeof(bytes));
    return 0;
}

static unsigned count_mappings(void)
{
    FILE *maps = fopen("/proc/self/maps", "r");
    unsigned lines = 0;
    for (int letter; (letter = getc(maps)) != EOF;)
        lines += letter == '\n';
    fclose(maps);
    return lines;
}

/* Written backwards, so that no piece continues the one before. */
static snode_id file_in_pieces(struct rig *rig, unsigned pieces)
{
    snode_id file = file_new(rig);
    while (pieces-- > 0)
        assert_ok(file_write(rig, file, pieces * PIECE, bytes + pieces * PIECE, PIECE));
    return file;
}

static size_t read_until_hot(struct rig *rig, snode_id file, const void *expected, size_t length)
{
    size_t pieces = 0;
    for (unsigned i = 0; i < 4; i++)
        pieces = file_expect(rig, file, 0, expected, length);
    return pieces;
}

static void a_busy_file_gets_a_region_that_follows_its_changes(void **state)
{
    static uint8_t expected[MIB];
    struct rig rig;
    (void)state;
    rig_create(&rig, POOL_MEMORY, 64 * MIB, (struct data_options){.manual = true});
    snode_id file = file_in_pieces(&rig, 4);
    assert_true(file_expect(&rig, file, 0, bytes, 4 * PIECE) > 1);
    assert_int_equal(rig_counters(&rig).regions, 0);
    assert_int_equal(read_until_hot(&rig, file, bytes, 4 * PIECE), 1);

    /* An overwrite in place and an append keep the region. */
    memcpy(expected, bytes, sizeof(bytes));
    memset(expected + 100, 0, 1000);
    assert_ok(file_write(&rig, file, 100, NULL, 1000));
    assert_ok(file_write(&rig, file, 4 * PIECE, bytes + 4 * PIECE, PIECE));
    assert_int_equal(file_expect(&rig, file, 0, expected, 5 * PIECE), 1);

    memset(expected + PIECE, 0, 3 * PIECE);
    assert_ok(file_write(&rig, file, PIECE, NULL, 3 * PIECE));
    assert_int_equal(rig_counters(&rig).regions, 0);
    assert_int_equal(read_until_hot(&rig, file, expected, 5 * PIECE), 1);

    file_delete(&rig, file);
    data_collect(rig.data);
    assert_int_equal(rig_counters(&rig).region_mappings, 0);
    rig_finish(&rig);
}

static void regions_give_way_to_each_other_within_the_budget(void **state)
{
    struct rig rig;
    unsigned budget = 40, served = 0;
    (void)state;
    rig_create(&rig, POOL_MEMORY, 64 * MIB,
               (struct data_options){.manual = true, .region_mappings = budget});
    for (unsigned i = 0; i < 60; i++) {
        snode_id file = file_in_pieces(&rig, 4);
        read_until_hot(&rig, file, bytes, 4 * PIECE);
        data_collect(rig.data);
        served += read_until_hot(&rig, file, bytes, 4 * PIECE) == 1;
        assert_in_range(rig_counters(&rig).region_mappings, 1, budget);
    }
    assert_in_range(served, 50, 60);
    assert_in_range(rig_counters(&rig).region_evictions, 40, 60);
    rig_finish(&rig);
}

static void a_file_in_200000_fragments_needs_few_mappings(void **state)
{
    static uint8_t expected[256 * POOL_PAGE];
    const uint64_t fragments = 200000;
    struct rig rig;
    (void)state;
    rig_create(&rig, POOL_MEMORY, 900 * MIB, (struct data_options){0});
    uint64_t free_at_first = rig_free_bytes(&rig);
    snode_id file = file_new(&rig);
    for (uint64_t page = fragments; page-- > 0;)
        assert_ok(file_write(&rig, file, page * POOL_PAGE, &page, sizeof(page)));
    assert_ok(RIG_CHANGE(&rig, tx, data_truncate(rig.data, tx, file, fragments * POOL_PAGE)));
    assert_in_range(file_shape(&rig, file).runs, fragments - 1000, fragments);

    unsigned mappings = count_mappings();
    for (uint64_t first = 0; first < fragments; first += 256) {
        uint64_t pages = MIN(256, fragments - first);
        for (uint64_t i = 0; i < pages; i++)
            memcpy(expected + i * POOL_PAGE, &(uint64_t){first + i}, sizeof(uint64_t));
        file_expect(&rig, file, first * POOL_PAGE, expected, pages * POOL_PAGE);
    }
    assert_in_range(count_mappings(), 1, mappings + 100);

    /* The truncation shows at once, and a crash in its steps loses no space. */
    assert_int_equal(TX_WRITE(rig.store.journal, tx, data_truncate(rig.data, tx, file, 1)),
                     DATA_TRIM);
    assert_int_equal(TX_WRITE(rig.store.journal, tx, data_trim(rig.data, tx, file)), DATA_AGAIN);
    rig_crash(&rig);
    assert_int_equal(file_info(&rig, file).size, 1);
    assert_int_equal(RIG_CHANGE(&rig, tx, data_trim(rig.data, tx, file)), 0);
    assert_int_equal(file_info(&rig, file).pages, 1);
    file_delete(&rig, file);
    assert_int_equal(rig_free_bytes(&rig), free_at_first);
    rig_finish(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_busy_file_gets_a_region_that_follows_its_changes),
        cmocka_unit_test(regions_give_way_to_each_other_within_the_budget),
        cmocka_unit_test(a_file_in_200000_fragments_needs_few_mappings),
    };
    return cmocka_run_group_tests(tests, fill_bytes, NULL);
}
