/* Which way a write takes, where its pages go, and what happens at the limits. */
#include <string.h>

#include "data_format.h"
#include "data_rig.h"

static uint8_t bytes[4 * MIB];

static int fill_bytes(void **state)
{
    (void)state;
    chance_fill(&(uint64_t){1}, bytes, sizeof(bytes));
    return 0;
}

static void small_overwrites_stay_and_large_ones_swap(void **state)
{
    struct rig rig;
    (void)state;
    rig_create(&rig, POOL_MEMORY, 64 * MIB, (struct data_options){0});
    snode_id file = file_new(&rig);
    assert_ok(file_write(&rig, file, 0, NULL, sizeof(bytes)));
    for (uint64_t offset = 0; offset < sizeof(bytes); offset += POOL_PAGE)
        assert_ok(file_write(&rig, file, offset, bytes + offset, POOL_PAGE));
    assert_int_equal(file_shape(&rig, file).runs, 1);

    assert_ok(file_write(&rig, file, MIB + 100, bytes + MIB + 100, MIB));
    struct data_counters counters = rig_counters(&rig);
    assert_int_equal(counters.fresh_bytes, sizeof(bytes));
    assert_int_equal(counters.swapped_bytes, MIB - POOL_PAGE);
    assert_int_equal(counters.journaled_bytes, sizeof(bytes) + POOL_PAGE);
    assert_int_equal(file_shape(&rig, file).runs, 3);
    file_expect(&rig, file, 0, bytes, sizeof(bytes));
    rig_finish(&rig);
}

static void files_that_grow_side_by_side_stay_aligned(void **state)
{
    struct rig rig;
    (void)state;
    rig_create(&rig, POOL_MEMORY, 128 * MIB, (struct data_options){0});
    snode_id files[3] = {file_new(&rig), file_new(&rig), file_new(&rig)};
    for (uint64_t offset = 0; offset < 16 * MIB; offset += 16 * KIB) {
        for (size_t i = 0; i < COUNT_OF(files); i++)
            assert_ok(file_write(&rig, files[i], offset, bytes, 16 * KIB));
        if (offset % (256 * KIB) == 0)
            assert_ok(file_write(&rig, file_new(&rig), 0, bytes, 5000));
    }
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        struct file_shape shape = file_shape(&rig, files[i]);
        assert_in_range(shape.pages_in_phase, 14 * MIB / POOL_PAGE, 16 * MIB / POOL_PAGE);
        assert_in_range(shape.runs, 1, 48);
    }
    rig_finish(&rig);
}

static void a_preallocated_file_filled_in_any_order_ends_in_one_table(void **state)
{
    struct rig rig;
    uint64_t pages = sizeof(bytes) / POOL_PAGE;
    (void)state;
    rig_create(&rig, POOL_MEMORY, 64 * MIB, (struct data_options){0});
    snode_id file = file_new(&rig);
    assert_ok(file_allocate(&rig, file, 0, sizeof(bytes), false));
    for (uint64_t i = 0; i < pages; i++) {
        uint64_t offset = i * 389 % pages * POOL_PAGE;
        assert_ok(file_write(&rig, file, offset, bytes + offset, POOL_PAGE));
    }
    struct file_shape shape = file_shape(&rig, file);
    assert_int_equal(shape.runs, 1);
    assert_int_equal(shape.tables, 1);
    assert_int_equal(file_expect(&rig, file, 0, bytes, sizeof(bytes)), 1);
    rig_finish(&rig);
}

static void a_full_pool_still_overwrites_punches_and_deletes(void **state)
{
    struct rig rig;
    (void)state;
    rig_create(&rig, POOL_MEMORY, 32 * MIB, (struct data_options){0});
    uint64_t free_at_first = rig_free_bytes(&rig), size = 0;
    snode_id file = file_new(&rig);
    assert_int_equal(file_allocate(&rig, file, 0, GIB, false), -ENOSPC);
    assert_int_equal(file_info(&rig, file).pages, 0);
    for (size_t length = MIB; length >= POOL_PAGE; length /= 16) {
        while (file_write(&rig, file, size, bytes, length) == 0)
            size += length;
    }
    assert_int_equal(file_write(&rig, file, size - 10, bytes, MIB), -ENOSPC);
    assert_int_equal(file_info(&rig, file).size, size);

    assert_ok(file_write(&rig, file, 100, bytes + MIB, MIB));
    file_expect(&rig, file, 100, bytes + MIB, MIB);
    assert_ok(RIG_CHANGE(&rig, tx, data_punch(rig.data, tx, file, 5 * MIB + 10, 2 * POOL_PAGE)));
    file_delete(&rig, file);
    assert_int_equal(rig_free_bytes(&rig), free_at_first);
    rig_finish(&rig);
}

static void limits_and_pins_refuse_at_once(void **state)
{
    struct rig rig;
    (void)state;
    rig_create(&rig, POOL_MEMORY, 32 * MIB, (struct data_options){0});
    snode_id file = file_new(&rig);
    assert_ok(file_write(&rig, file, DATA_SIZE_MAX - 1, bytes, 1));
    assert_int_equal(file_write(&rig, file, DATA_SIZE_MAX - 1, bytes, 2), -EFBIG);
    assert_int_equal(file_write(&rig, file, UINT64_MAX, bytes, 2), -EFBIG);
    assert_int_equal(file_write(&rig, file, 0, NULL, DATA_WRITE_MAX + 1), -EINVAL);
    assert_int_equal(file_allocate(&rig, file, 0, DATA_SIZE_MAX + 1, true), -EFBIG);
    assert_int_equal(RIG_CHANGE(&rig, tx, data_truncate(rig.data, tx, file, DATA_SIZE_MAX + 1)),
                     -EFBIG);

    assert_ok(file_write(&rig, file, 0, bytes, MIB));
    assert_ok(RIG_CHANGE(&rig, tx, data_pin(rig.data, tx, file, true)));
    assert_ok(file_write(&rig, file, 0, bytes + MIB, MIB));
    assert_int_equal(rig_counters(&rig).swapped_bytes, 0);
    assert_int_equal(RIG_CHANGE(&rig, tx, data_truncate(rig.data, tx, file, 10)), -ETXTBSY);
    assert_int_equal(RIG_CHANGE(&rig, tx, data_punch(rig.data, tx, file, 0, MIB)), -ETXTBSY);
    assert_int_equal(RIG_CHANGE(&rig, tx, data_clear(rig.data, tx, file)), -ETXTBSY);
    assert_ok(RIG_CHANGE(&rig, tx, data_pin(rig.data, tx, file, false)));
    file_delete(&rig, file);
    rig_finish(&rig);
}

static int note_leaf(void *context, pool_off at, uint64_t size, unsigned level, bool root)
{
    (void)size;
    if (level == 0 && !root)
        *(pool_off *)context = at;
    return 0;
}

static void damage_to_a_table_costs_only_its_pages(void **state)
{
    struct rig rig;
    (void)state;
    rig_create(&rig, POOL_MEMORY, 32 * MIB, (struct data_options){0});
    snode_id file = file_new(&rig), owner;
    for (uint64_t page = 0; page < 128; page += 2)
        assert_ok(file_write(&rig, file, page * POOL_PAGE, bytes, POOL_PAGE));
    pool_off leaf = {0};
    struct data_visitor visitor = {.context = &leaf, .table = note_leaf};
    assert_ok(data_walk(rig.data, file, &visitor, &(struct report){0}));
    assert_ok(TX_READ(rig.store.journal, tx, data_table_owner(tx, leaf, &owner)));
    assert_int_equal(owner.v, file.v);
    assert_ok(journal_checkpoint(rig.store.journal));

    uint8_t *word = rig.store.pool->meta + leaf.v + sizeof(struct table_head), got;
    word[2] ^= 0x10;
    assert_int_equal(
        TX_READ(rig.store.journal, tx, data_read_into(rig.data, tx, file, 64 * POOL_PAGE, &got, 1)),
        -EIO);
    file_expect(&rig, file, 66 * POOL_PAGE, bytes, POOL_PAGE);
    assert_true(rig_problems(&rig) > 0);
    word[2] ^= 0x10;
    rig_finish(&rig);
}

static void the_layout_is_pinned(void **state)
{
    (void)state;
    assert_int_equal(offsetof(struct file_map, levels), 4);
    assert_int_equal(offsetof(struct file_map, pins), 6);
    assert_int_equal(offsetof(struct file_map, size), 8);
    assert_int_equal(offsetof(struct file_map, pages), 16);
    assert_int_equal(offsetof(struct file_map, dead_first), 24);
    assert_int_equal(offsetof(struct file_map, extents), 32);
    assert_int_equal(offsetof(struct file_map, root), 32);
    assert_int_equal(sizeof(struct map_extent), 12);
    assert_int_equal(offsetof(struct table_head, first_page), 8);
    assert_int_equal(offsetof(struct table_head, level), 12);
    assert_int_equal(TABLE_SIZE, 544);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(small_overwrites_stay_and_large_ones_swap),
        cmocka_unit_test(files_that_grow_side_by_side_stay_aligned),
        cmocka_unit_test(a_preallocated_file_filled_in_any_order_ends_in_one_table),
        cmocka_unit_test(a_full_pool_still_overwrites_punches_and_deletes),
        cmocka_unit_test(limits_and_pins_refuse_at_once),
        cmocka_unit_test(damage_to_a_table_costs_only_its_pages),
        cmocka_unit_test(the_layout_is_pinned),
    };
    return cmocka_run_group_tests(tests, fill_bytes, NULL);
}
