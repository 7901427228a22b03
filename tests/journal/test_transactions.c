/* Transactions against a plain array of bytes, on both kinds of medium. */
#include "support.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "journal_format.h"

#define ARENA (512 * KIB)

static const struct store_options MANUAL = {.journal.manual = true};

struct rig {
    struct store store;
    const char *path;
    pool_off arena;
    uint64_t random;
    uint8_t model[ARENA];
};

static int make_arena(struct tx *tx, struct rig *rig)
{
    TRY(alloc_object(rig->store.alloc, tx, ARENA, SPACE_NODE, SNODE(1), &rig->arena));
    return tx_fill(tx, rig->arena, NULL, ARENA);
}

static struct rig *rig_new(enum pool_medium medium)
{
    struct rig *rig = calloc(1, sizeof *rig);
    rig->path = scratch_store(&rig->store, medium, POOL_SIZE_MIN, &MANUAL);
    assert_ok(TX_WRITE(rig->store.journal, tx, make_arena(tx, rig)));
    return rig;
}

static void assert_matches(struct rig *rig)
{
    assert_true(memcmp(rig->store.pool->meta + rig->arena.v, rig->model, ARENA) == 0);
}

static void rig_end(struct rig *rig)
{
    struct report report = printing_report();
    struct audit *audit = NULL;
    assert_ok(store_close(&rig->store));
    scratch_open(&rig->store, rig->path, &MANUAL);
    assert_matches(rig);
    assert_ok(audit_begin(rig->store.alloc, &report, &audit));
    assert_true(audit_object(audit, rig->arena, ARENA, SPACE_NODE, SNODE(1)));
    audit_compare(audit);
    audit_end(audit);
    assert_int_equal(report.problems, 0);
    assert_ok(store_close(&rig->store));
    free(rig);
}

/* Stores, loads and nested levels at random, all within the first `span` bytes. */
static void play(struct tx *tx, struct rig *rig, uint64_t span, unsigned depth)
{
    for (uint64_t steps = chance_below(&rig->random, 12); steps > 0; steps--) {
        uint8_t bytes[300];
        uint64_t size = 1 + chance_below(&rig->random, sizeof bytes);
        uint64_t at = chance_below(&rig->random, span - size);
        uint64_t choice = chance_below(&rig->random, 8);
        if (choice < 4) {
            chance_fill(&rig->random, rig->model + at, size);
            assert_ok(tx_store_bytes(tx, off_add(rig->arena, at), rig->model + at, size));
        } else if (choice < 7 || depth == 3) {
            assert_ok(tx_load_bytes(tx, off_add(rig->arena, at), bytes, size));
            assert_memory_equal(bytes, rig->model + at, size);
            const void *in_place = tx_peek(tx, off_add(rig->arena, at), size);
            if (in_place)
                assert_memory_equal(in_place, bytes, size);
        } else {
            struct tx_savepoint savepoint;
            uint8_t *saved = memcpy(malloc(span), rig->model, span);
            bool keep = chance_below(&rig->random, 2);
            tx_nest(tx, &savepoint);
            play(tx, rig, span, depth + 1);
            tx_unnest(tx, &savepoint, keep);
            if (!keep)
                memcpy(rig->model, saved, span);
            free(saved);
        }
    }
}

static void commits_aborts_and_kills_agree_with_the_model(void **state)
{
    struct rig *rig = rig_new((enum pool_medium)(uintptr_t)*state);
    uint8_t saved[16 * KIB];
    for (unsigned round = 0; round < 4000; round++) {
        int outcome = chance_below(&rig->random, 5) ? 0 : -EINVAL;
        uint64_t span = round % 2 ? KIB : sizeof saved;
        memcpy(saved, rig->model, span);
        assert_int_equal(TX_WRITE(rig->store.journal, tx, (play(tx, rig, span, 0), outcome)),
                         outcome);
        if (outcome < 0)
            memcpy(rig->model, saved, span);
        if (round % 900 == 899) {
            store_drop(&rig->store);
            scratch_open(&rig->store, rig->path, &MANUAL);
            assert_matches(rig);
        }
    }
    rig_end(rig);
}

static int store_all(struct tx *tx, struct rig *rig)
{
    return tx_store_bytes(tx, rig->arena, rig->model, ARENA);
}

static void a_transaction_can_be_larger_than_a_lane(void **state)
{
    struct rig *rig = rig_new((enum pool_medium)(uintptr_t)*state);
    struct alloc_usage before;
    struct alloc_usage after;
    assert_true(ARENA > rig->store.pool->super.lane_size);
    alloc_usage(rig->store.alloc, &before);
    /* More than the pool holds in all, so the lent space must come back. */
    for (unsigned round = 0; round < 70; round++) {
        chance_fill(&rig->random, rig->model, ARENA);
        assert_ok(TX_WRITE(rig->store.journal, tx, store_all(tx, rig)));
    }
    alloc_usage(rig->store.alloc, &after);
    assert_int_equal(after.free, before.free);
    memset(rig->store.pool->data + rig->arena.v, 0, ARENA); /* as if none had been flushed */
    store_drop(&rig->store);
    scratch_open(&rig->store, rig->path, &MANUAL);
    rig_end(rig);
}

static int store_byte(struct tx *tx, struct rig *rig, uint64_t at, uint8_t value)
{
    rig->model[at] = value;
    return tx_store_bytes(tx, off_add(rig->arena, at), &value, 1);
}

static void a_commit_costs_one_fence_and_new_data_one_more(void **state)
{
    (void)state;
    struct rig *rig = rig_new(POOL_MEMORY);
    struct journal *journal = rig->store.journal;
    uint64_t fences = pool_counters(rig->store.pool).fences;
    assert_ok(TX_WRITE(journal, tx, store_byte(tx, rig, 0, 1)));
    assert_int_equal(pool_counters(rig->store.pool).fences, fences + 1);
    assert_ok(
        TX_WRITE(journal, tx,
                 tx_fill_data(tx, off_add(rig->arena, 64), NULL, 64) ?: store_byte(tx, rig, 0, 2)));
    assert_int_equal(pool_counters(rig->store.pool).fences, fences + 3);
    assert_ok(journal_sync(journal));
    assert_int_equal(pool_counters(rig->store.pool).fences, fences + 3);
    rig_end(rig);
}

static void a_file_pool_syncs_by_groups_and_changes_nothing_in_place_before(void **state)
{
    (void)state;
    struct rig *rig = rig_new(POOL_FILE);
    struct pool *pool = rig->store.pool;
    uint64_t syncs = pool_counters(pool).syncs;
    for (uint64_t at = 0; at < 1000; at++)
        assert_ok(TX_WRITE(rig->store.journal, tx, store_byte(tx, rig, at, 7)));
    assert_int_equal(pool_counters(pool).syncs, syncs);
    assert_int_equal(pool->data[rig->arena.v], 0);
    assert_ok(journal_sync(rig->store.journal));
    assert_ok(journal_sync(rig->store.journal));
    assert_int_equal(pool_counters(pool).syncs, syncs + 2);
    assert_ok(journal_checkpoint(rig->store.journal));
    assert_int_equal(pool->data[rig->arena.v], 7);
    rig_end(rig);
}

static uint64_t hash_file(const char *path)
{
    uint8_t *bytes = malloc(POOL_SIZE_MIN);
    int fd = open(path, O_RDONLY);
    assert_int_equal(read(fd, bytes, POOL_SIZE_MIN), POOL_SIZE_MIN);
    uint64_t hash = hash_bytes(bytes, POOL_SIZE_MIN, 0);
    close(fd);
    free(bytes);
    return hash;
}

static void inspection_recovers_in_private(void **state)
{
    (void)state;
    struct rig *rig = rig_new(POOL_FILE);
    assert_ok(TX_WRITE(rig->store.journal, tx, store_byte(tx, rig, 5, 9)));
    store_drop(&rig->store);
    uint64_t hash = hash_file(rig->path);

    scratch_open(&rig->store, rig->path, &(struct store_options){.pool.inspect = true});
    assert_matches(rig);
    assert_int_equal(TX_WRITE(rig->store.journal, tx, store_byte(tx, rig, 6, 1)), -EROFS);
    journal_allow_private_commits(rig->store.journal, true);
    assert_ok(TX_WRITE(rig->store.journal, tx, store_byte(tx, rig, 6, 1)));
    assert_matches(rig);
    assert_ok(store_close(&rig->store));
    assert_int_equal(hash_file(rig->path), hash);

    rig->model[6] = 0;
    scratch_open(&rig->store, rig->path, &MANUAL);
    rig_end(rig);
}

static void a_damaged_record_is_not_taken_for_the_end(void **state)
{
    (void)state;
    struct rig *rig = rig_new(POOL_MEMORY);
    struct error error;
    assert_ok(journal_checkpoint(rig->store.journal));
    for (uint8_t value = 1; value <= 3; value++)
        assert_ok(TX_WRITE(rig->store.journal, tx, store_byte(tx, rig, 0, value)));
    const struct journal_mark *mark = (const void *)(rig->store.pool->data + POOL_MARK_AT);
    rig->store.pool->data[POOL_LANES_AT + mark->tails[0] + POOL_LINE + 40] ^= 1;
    store_drop(&rig->store);
    assert_int_equal(store_open(&rig->store, rig->path, &MANUAL, &error), -EUCLEAN);
    assert_non_null(strstr(error.text, "fsck.adaptfs"));

    struct journal_stats stats;
    scratch_open(&rig->store, rig->path, &(struct store_options){.journal.salvage = true});
    journal_stats(rig->store.journal, &stats);
    assert_true(stats.salvaged);
    assert_int_equal(stats.recovered_records, 2);
    rig_end(rig);
}

static void every_flipped_bit_of_a_unit_or_word_is_damage(void **state)
{
    (void)state;
    struct rig *rig = rig_new(POOL_MEMORY);
    struct journal *journal = rig->store.journal;
    uint32_t unit[4] = {0, 1, 2, 3};
    uint64_t value = 0;
    pool_off word = off_add(rig->arena, sizeof unit);
    assert_ok(TX_WRITE(journal, tx,
                       tx_store(tx, rig->arena, unit, sizeof unit) ?: tx_store_word(tx, word, 42)));
    uint8_t *bytes = rig->store.pool->data + rig->arena.v;
    for (unsigned bit = 0; bit <= 24 * 8; bit++) {
        uint8_t flip = bit < 24 * 8 ? 1 << (bit % 8) : 0;
        bytes[bit / 8] ^= flip;
        assert_int_equal(TX_READ(journal, tx,
                                 tx_load(tx, rig->arena, unit, sizeof unit, "unit")
                                     ?: tx_load_word(tx, word, &value, "word")),
                         flip ? -EIO : 0);
        bytes[bit / 8] ^= flip;
    }
    assert_int_equal(value, 42);
    assert_int_equal(TX_WRITE(journal, tx, tx_store_word(tx, OFF(POOL_SUPER_AT), 1)), -EIO);
    memcpy(rig->model, bytes, 24);
    rig_end(rig);
}

static void watch_many(struct tx *tx, struct rig *rig)
{
    tx_begin(tx, rig->store.journal, TX_READING);
    for (uint64_t id = 1; id <= 100; id++)
        assert_ok(tx_watch(tx, KEY_NODE, id));
    assert_ok(tx_validate(tx));
}

static int store_under(struct tx *tx, struct rig *rig, uint64_t key)
{
    TRY(tx_lock(tx, KEY_NODE, key));
    return tx_store_bytes(tx, rig->arena, rig->model, 8);
}

static void a_long_reader_learns_of_each_commit_to_its_keys_and_of_no_other(void **state)
{
    struct rig *rig = rig_new((enum pool_medium)(uintptr_t)*state);
    struct tx reader;
    for (uint64_t key = 1; key <= 101; key += 50) {
        watch_many(&reader, rig);
        assert_ok(TX_WRITE(rig->store.journal, tx, store_under(tx, rig, key)));
        assert_int_equal(tx_validate(&reader), key <= 100 ? TX_RETRY : 0);
        tx_abandon(&reader);
    }
    rig_end(rig);
}

#define ON_BOTH(test)                                                                              \
    cmocka_unit_test_prestate(test, (void *)POOL_MEMORY),                                          \
        cmocka_unit_test_prestate(test, (void *)POOL_FILE)

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH(commits_aborts_and_kills_agree_with_the_model),
        ON_BOTH(a_transaction_can_be_larger_than_a_lane),
        ON_BOTH(a_long_reader_learns_of_each_commit_to_its_keys_and_of_no_other),
        cmocka_unit_test(a_commit_costs_one_fence_and_new_data_one_more),
        cmocka_unit_test(a_file_pool_syncs_by_groups_and_changes_nothing_in_place_before),
        cmocka_unit_test(inspection_recovers_in_private),
        cmocka_unit_test(a_damaged_record_is_not_taken_for_the_end),
        cmocka_unit_test(every_flipped_bit_of_a_unit_or_word_is_damage),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
