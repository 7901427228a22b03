#include "support.h"

#include <stdlib.h>
#include <string.h>

static const struct store_options MANUAL = {.journal.manual = true};

struct piece {
    pool_off at;
    uint64_t size;
    enum space_kind kind;
    snode_id owner;
};

struct rig {
    struct store store;
    const char *path;
    struct vec pieces;
};

static void rig_start(struct rig *rig, uint64_t size)
{
    *rig = (struct rig){0};
    rig->path = scratch_store(&rig->store, POOL_MEMORY, size, &MANUAL);
}

static struct piece *piece_at(const struct rig *rig, size_t number)
{
    return (struct piece *)rig->pieces.items + number;
}

static int keep(struct rig *rig, struct piece piece)
{
    *(struct piece *)vec_append(&rig->pieces, sizeof piece, 1) = piece;
    return 0;
}

static int take_object(struct rig *rig, uint64_t size, enum space_kind kind)
{
    pool_off at;
    TRY(TX_WRITE(rig->store.journal, tx,
                 alloc_object(rig->store.alloc, tx, size, kind, SNODE(3), &at)));
    return keep(rig, (struct piece){at, size, kind, SNODE(3)});
}

static int take_extent(struct rig *rig, struct extent_wish wish)
{
    struct extent got;
    TRY(TX_WRITE(rig->store.journal, tx,
                 alloc_extent(rig->store.alloc, tx, &wish, SPACE_DATA, SNODE(4), &got)));
    assert_in_range(got.pages, wish.min_pages, wish.pages);
    return keep(rig, (struct piece){got.at, got.pages * POOL_PAGE, SPACE_DATA, SNODE(4)});
}

static struct piece *last(const struct rig *rig)
{
    return piece_at(rig, rig->pieces.count - 1);
}

static void give(struct rig *rig, size_t number)
{
    struct piece *piece = piece_at(rig, number);
    assert_ok(TX_WRITE(rig->store.journal, tx,
                       alloc_free_object(rig->store.alloc, tx, piece->at, piece->size)));
    *piece = *last(rig);
    rig->pieces.count--;
}

/* The audit is the model's check: claims overlap if any space was handed out twice. */
static uint64_t audit_problems(struct rig *rig, bool rebuild)
{
    struct report report = {0};
    struct audit *audit = NULL;
    assert_ok(journal_checkpoint(rig->store.journal));
    assert_ok(audit_begin(rig->store.alloc, &report, &audit));
    for (size_t i = 0; i < rig->pieces.count; i++) {
        const struct piece *piece = piece_at(rig, i);
        (void)audit_object(audit, piece->at, piece->size, piece->kind, piece->owner);
    }
    audit_compare(audit);
    if (rebuild)
        assert_ok(audit_rebuild(audit));
    audit_end(audit);
    return report.problems;
}

static void rig_end(struct rig *rig)
{
    struct alloc_usage usage;
    assert_int_equal(audit_problems(rig, false), 0);
    while (rig->pieces.count > 0)
        give(rig, 0);
    assert_ok(journal_reclaim(rig->store.journal));
    alloc_usage(rig->store.alloc, &usage);
    assert_int_equal(usage.free, usage.total - usage.system);
    assert_int_equal(audit_problems(rig, false), 0);
    assert_ok(store_close(&rig->store));
    vec_free(&rig->pieces);
}

static int take_at_random(struct rig *rig, uint64_t *random)
{
    uint64_t choice = chance_below(random, 10);
    if (choice < 6)
        return take_object(rig, 1 + chance_below(random, choice ? 2100 : 100000),
                           choice % 2 ? SPACE_NODE : SPACE_EDGES);
    struct extent_wish wish = {.pages = 1 + chance_below(random, choice == 6 ? 700 : 20),
                               .min_pages = 1,
                               .large = chance_below(random, 8) == 0,
                               .phase = chance_below(random, 512)};
    if (choice == 9 && rig->pieces.count > 0)
        wish.goal = OFF(round_up(last(rig)->at.v + last(rig)->size, POOL_PAGE));
    return take_extent(rig, wish);
}

static int take_and_abort(struct tx *tx, struct rig *rig, uint64_t size)
{
    pool_off at;
    TRY(alloc_object(rig->store.alloc, tx, size, SPACE_NODE, SNODE(3), &at));
    return -ECANCELED;
}

static void no_space_is_lost_or_given_twice(void **state)
{
    (void)state;
    struct rig rig;
    uint64_t random = 1;
    unsigned refusals = 0;
    rig_start(&rig, POOL_SIZE_MIN);
    for (unsigned step = 1; step <= 60000; step++) {
        if (chance_below(&random, 100) < 45 && rig.pieces.count > 0) {
            give(&rig, chance_below(&random, rig.pieces.count));
        } else {
            int result = take_at_random(&rig, &random);
            assert_true(result == 0 || result == -ENOSPC);
            refusals += result != 0;
        }
        if (step % 50 == 0)
            assert_true(TX_WRITE(rig.store.journal, tx, take_and_abort(tx, &rig, step % 9000)) < 0);
        if (step % 20000 == 0)
            assert_ok(store_grow(&rig.store, pool_size(rig.store.pool) + 6 * MIB, NULL));
        if (step % 7000 == 0) {
            store_drop(&rig.store);
            scratch_open(&rig.store, rig.path, &MANUAL);
            assert_int_equal(audit_problems(&rig, false), 0);
        }
    }
    assert_true(refusals > 0);
    rig_end(&rig);
}

static int take_from_reserve(struct tx *tx, struct rig *rig)
{
    tx_use_reserve(tx);
    return take_and_abort(tx, rig, POOL_PAGE);
}

static void a_pool_fills_to_its_last_page_and_keeps_a_reserve(void **state)
{
    (void)state;
    struct rig rig;
    struct alloc_usage usage;
    rig_start(&rig, POOL_SIZE_MIN);
    alloc_usage(rig.store.alloc, &usage);
    while (take_object(&rig, POOL_PAGE, SPACE_NODE) == 0)
        continue;
    assert_int_equal(rig.pieces.count * POOL_PAGE, usage.available);
    assert_int_equal(TX_WRITE(rig.store.journal, tx, take_from_reserve(tx, &rig)), -ECANCELED);
    give(&rig, 17);
    assert_ok(take_object(&rig, POOL_PAGE, SPACE_NODE));
    rig_end(&rig);
}

static void freed_space_is_reused_oldest_first(void **state)
{
    (void)state;
    struct rig rig;
    struct extent_wish chunk = {.pages = 512, .min_pages = 512};
    uint64_t freed[4];
    rig_start(&rig, POOL_SIZE_MIN);
    while (take_extent(&rig, chunk) == 0)
        continue;
    size_t count = rig.pieces.count;
    for (size_t i = 0; i < COUNT_OF(freed); i++) {
        freed[i] = piece_at(&rig, i * 5 % 7)->at.v;
        give(&rig, i * 5 % 7);
    }
    size_t reused = 0;
    while (rig.pieces.count < count) {
        assert_ok(take_extent(&rig, chunk));
        reused += last(&rig)->at.v == freed[reused];
    }
    /* One chunk that was never used, as it held the reserve, may have come first. */
    assert_true(reused >= COUNT_OF(freed) - 1);
    rig_end(&rig);
}

static void large_files_get_aligned_chunks_in_an_aged_pool(void **state)
{
    (void)state;
    struct rig rig;
    struct alloc_usage usage;
    uint64_t random = 2;
    rig_start(&rig, 128 * MIB);
    for (unsigned step = 0; step < 40000; step++) {
        assert_ok(take_object(&rig, 1 + chance_below(&random, 64 * KIB), SPACE_NODE));
        if (rig.pieces.count > 2000)
            give(&rig, chance_below(&random, rig.pieces.count));
        if (step % 100 == 0)
            assert_ok(journal_reclaim(rig.store.journal));
    }
    alloc_usage(rig.store.alloc, &usage);
    assert_true(usage.free < usage.total / 2);

    /* Two files grow by turns, a page at a time, amid small objects. */
    pool_off ends[2] = {{0}, {0}};
    for (uint32_t page = 0; page < 4 * 512; page++) {
        for (unsigned file = 0; file < 2; file++) {
            assert_ok(take_extent(&rig, (struct extent_wish){1, 1, ends[file], true, page % 512}));
            assert_int_equal(last(&rig)->at.v % POOL_CHUNK, page % 512 * POOL_PAGE);
            assert_true(page % 512 == 0 || last(&rig)->at.v == ends[file].v);
            ends[file] = off_add(last(&rig)->at, POOL_PAGE);
        }
        assert_ok(take_object(&rig, 1000, SPACE_NODE));
    }
    rig_end(&rig);
}

static void the_audit_finds_leaks_and_overlaps_and_rebuilds_the_map(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, POOL_SIZE_MIN);
    assert_ok(take_object(&rig, 100, SPACE_NODE));
    assert_ok(take_object(&rig, 100, SPACE_NODE));
    assert_ok(take_object(&rig, 3 * MIB, SPACE_NODE));
    (void)keep(&rig, *piece_at(&rig, 0));
    assert_int_equal(audit_problems(&rig, false), 1);
    rig.pieces.count = 1;
    assert_int_equal(audit_problems(&rig, true), 2);
    rig_end(&rig);
}

static void a_damaged_map_hands_nothing_out(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, POOL_SIZE_MIN);
    assert_ok(take_object(&rig, 8 * MIB, SPACE_NODE));
    assert_ok(journal_checkpoint(rig.store.journal));
    /* Zeros are valid words, so this makes the chunks look empty. */
    memset(rig.store.pool->data + rig.store.pool->super.map_at + 8, 0, 120);
    assert_ok(store_close(&rig.store));
    scratch_open(&rig.store, rig.path, &MANUAL);
    assert_true(take_object(&rig, 2 * MIB, SPACE_NODE) < 0);
    assert_true(pool_failure(rig.store.pool));
    store_drop(&rig.store);

    scratch_open(&rig.store, rig.path, &(struct store_options){.journal.salvage = true});
    assert_int_equal(audit_problems(&rig, true), 4);
    rig_end(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_space_is_lost_or_given_twice),
        cmocka_unit_test(a_pool_fills_to_its_last_page_and_keeps_a_reserve),
        cmocka_unit_test(freed_space_is_reused_oldest_first),
        cmocka_unit_test(large_files_get_aligned_chunks_in_an_aged_pool),
        cmocka_unit_test(the_audit_finds_leaks_and_overlaps_and_rebuilds_the_map),
        cmocka_unit_test(a_damaged_map_hands_nothing_out),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
