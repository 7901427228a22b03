/* Full pools, huge transactions, long cascades, the largest keys and values, and opening. */
#include <stdio.h>
#include <unistd.h>

#include "site.h"

struct stores {
    adapt_kv kv;
    adapt_btree tree;
    bool uses_tree;
    uint64_t first, count;
};

static const char value[100] = "a value";

static int open_stores(adapt_txn *txn, void *context)
{
    struct stores *stores = context;
    TRY(adapt_kv_create(txn, "limits", 0600, &stores->kv));
    return adapt_btree_create(txn, "limits", 0600, &stores->tree);
}

static int drop_stores(adapt_txn *txn, void *context)
{
    (void)context;
    TRY(adapt_kv_drop(txn, "limits"));
    return adapt_btree_drop(txn, "limits");
}

static int put_range(adapt_txn *txn, void *context)
{
    const struct stores *stores = context;
    for (uint64_t i = stores->first; i < stores->first + stores->count; i++) {
        adapt_bytes key = adapt_bytes_of(&(uint64_t){hash_mix(i)}, 8);
        adapt_bytes bytes = adapt_bytes_of(value, sizeof(value));
        TRY(stores->uses_tree ? adapt_btree_put(txn, &stores->tree, key, bytes)
                              : adapt_kv_put(txn, &stores->kv, key, bytes));
    }
    return 0;
}

static int delete_range(adapt_txn *txn, void *context)
{
    const struct stores *stores = context;
    for (uint64_t i = stores->first; i < stores->first + stores->count; i++) {
        adapt_bytes key = adapt_bytes_of(&(uint64_t){hash_mix(i)}, 8);
        TRY(stores->uses_tree ? adapt_btree_delete(txn, &stores->tree, key)
                              : adapt_kv_delete(txn, &stores->kv, key));
    }
    return 0;
}

static uint64_t entries(adapt_pool *pool, const struct stores *stores)
{
    adapt_btree_info info;
    adapt_txn *txn = begin(pool, ADAPT_READ);
    assert_ok(stores->uses_tree ? adapt_btree_stat(txn, &stores->tree, &info)
                                : adapt_kv_count(txn, &stores->kv, &info.entries));
    assert_ok(adapt_commit(txn));
    return info.entries;
}

static uint64_t fill(adapt_pool *pool, struct stores *stores, uint64_t first)
{
    uint64_t before = entries(pool, stores);
    stores->first = first;
    for (stores->count = 1000; stores->count > 0; stores->count /= 10) {
        int result;
        while ((result = adapt_run(pool, ADAPT_WRITE, put_range, stores)) == 0)
            stores->first += stores->count;
        assert_error(result, ADAPT_FULL);
    }
    assert_int_equal(entries(pool, stores), before + stores->first - first);
    return stores->first;
}

static void a_full_pool_says_so_and_can_still_delete(void **state)
{
    (void)state;
    struct site site;
    struct stores stores;
    site_start(&site, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    assert_ok(adapt_run(site.pool, ADAPT_WRITE, open_stores, &stores));
    uint64_t empty = site_used(&site);
    for (int uses_tree = 0; uses_tree < 2; uses_tree++) {
        stores.uses_tree = uses_tree;
        uint64_t count = fill(site.pool, &stores, 0);
        assert_true(count > 40000);
        site_check(&site);
        for (stores.first = 0, stores.count = 100; stores.first < 20000; stores.first += 100)
            assert_ok(adapt_run(site.pool, ADAPT_WRITE, delete_range, &stores));
        assert_int_equal(entries(site.pool, &stores), count - 20000);
        fill(site.pool, &stores, count);
        assert_ok(adapt_run(site.pool, ADAPT_WRITE, drop_stores, NULL));
        assert_ok(adapt_run(site.pool, ADAPT_WRITE, open_stores, &stores));
        assert_in_range(site_used(&site), empty - 8 * POOL_PAGE, empty + 8 * POOL_PAGE);
    }
    site_end(&site);
}

static void a_full_pool_fails_only_the_nested_transaction(void **state)
{
    (void)state;
    struct site site;
    struct stores stores = {.count = 10};
    adapt_txn *inner;
    adapt_node node;
    site_start(&site, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    adapt_txn *txn = begin(site.pool, ADAPT_WRITE);
    assert_ok(open_stores(txn, &stores));
    assert_ok(adapt_nest(txn, &inner));
    assert_error(adapt_node_create(inner, stores.kv.snode, 0, NULL, GIB, &node), ADAPT_FULL);
    assert_error(put_range(inner, &stores), ADAPT_FULL);
    assert_error(adapt_commit(inner), ADAPT_FULL);
    assert_ok(put_range(txn, &stores));
    assert_ok(adapt_commit(txn));

    txn = begin(site.pool, ADAPT_WRITE);
    assert_ok(delete_range(txn, &stores));
    assert_error(adapt_node_create(txn, stores.kv.snode, 0, NULL, GIB, &node), ADAPT_FULL);
    assert_error(adapt_commit(txn), ADAPT_FULL);
    assert_int_equal(entries(site.pool, &stores), 10);
    site_end(&site);
}

static void a_transaction_may_be_far_larger_than_the_journal(void **state)
{
    (void)state;
    for (enum pool_medium medium = POOL_MEMORY; medium <= POOL_FILE; medium++) {
        struct site site;
        struct stores stores = {.count = 40000};
        struct journal_stats stats;
        site_start(&site, medium, 64 * MIB, NULL);
        assert_ok(adapt_run(site.pool, ADAPT_WRITE, open_stores, &stores));
        assert_true(stores.count * sizeof(value) > 4 * site.fs->store.pool->super.lane_size);
        adapt_txn *txn = begin(site.pool, ADAPT_WRITE);
        assert_ok(put_range(txn, &stores));
        adapt_abort(txn);
        assert_int_equal(entries(site.pool, &stores), 0);
        assert_ok(adapt_run(site.pool, ADAPT_WRITE, put_range, &stores));
        journal_stats(site.fs->store.journal, &stats);
        assert_in_range(stats.commits, 2, 3);
        site_reopen(&site);
        assert_int_equal(entries(site.pool, &stores), stores.count);
        site_end(&site);
    }
}

static uint64_t nodes_in(adapt_pool *pool, adapt_node snode)
{
    adapt_snode_info info;
    adapt_txn *txn = begin(pool, ADAPT_READ);
    assert_ok(adapt_snode_stat(txn, snode, &info));
    assert_ok(adapt_commit(txn));
    return info.nodes;
}

/* Hangs a chain on the s-node, and takes it off again. */
static void make_and_lose(adapt_pool *pool, adapt_node snode, adapt_type type, bool is_ring)
{
    adapt_node first = {0};
    adapt_node last = snode;
    adapt_txn *txn = begin(pool, ADAPT_WRITE);
    for (unsigned i = 0; i < 3000; i++) {
        adapt_node node;
        assert_ok(adapt_node_create(txn, snode, 0, NULL, 8, &node));
        assert_ok(adapt_edge_create(txn, last, adapt_plain(type), node));
        first = i ? first : node;
        last = node;
    }
    if (is_ring)
        assert_ok(adapt_edge_create(txn, last, adapt_plain(type), first));
    assert_ok(adapt_commit(txn));
    assert_int_equal(nodes_in(pool, snode), 3000);
    txn = begin(pool, ADAPT_WRITE);
    assert_ok(adapt_edge_delete(txn, snode, adapt_plain(type)));
    assert_ok(adapt_commit(txn));
}

static void long_chains_and_rings_are_collected(void **state)
{
    (void)state;
    struct site site;
    adapt_node snode;
    adapt_type type;
    uint64_t found;
    site_start(&site, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    adapt_txn *txn = begin(site.pool, ADAPT_WRITE);
    assert_ok(adapt_snode_create(txn, 0600, &snode));
    assert_ok(adapt_type_define(txn, "next", &type));
    assert_ok(adapt_commit(txn));

    make_and_lose(site.pool, snode, type, false);
    assert_int_equal(nodes_in(site.pool, snode), 0);
    make_and_lose(site.pool, snode, type, true);
    assert_int_equal(nodes_in(site.pool, snode), 3000);
    assert_ok(adapt_collect(site.pool, &found));
    assert_int_equal(found, 3000);
    assert_int_equal(nodes_in(site.pool, snode), 0);

    make_and_lose(site.pool, snode, type, true);
    txn = begin(site.pool, ADAPT_WRITE);
    assert_ok(adapt_snode_discard(txn, snode));
    assert_ok(adapt_commit(txn));
    uint64_t snodes;
    assert_ok(TX_READ(site.fs->store.journal, tx, snode_count(site.fs->graph, tx, &snodes)));
    assert_int_equal(snodes, 2);
    site_end(&site);
}

static void keys_and_values_reach_their_limits(void **state)
{
    (void)state;
    struct site site;
    struct stores stores;
    adapt_bytes found;
    size_t size = test_is_long() ? ADAPT_KV_VALUE_MAX : 5 * MIB + 1;
    uint8_t *bytes = malloc(size);
    chance_fill(&(uint64_t){1}, bytes, size);
    adapt_bytes key = adapt_bytes_of(bytes, ADAPT_KEY_MAX);
    adapt_bytes tree_key = adapt_bytes_of(bytes, ADAPT_BTREE_KEY_MAX);
    adapt_bytes too_big = adapt_bytes_of(bytes, ADAPT_KV_VALUE_MAX + 1);
    site_start(&site, POOL_MEMORY, round_up(size * 5 / 2 + POOL_SIZE_MIN, POOL_CHUNK), NULL);

    adapt_txn *txn = begin(site.pool, ADAPT_WRITE);
    assert_ok(open_stores(txn, &stores));
    assert_ok(adapt_kv_put(txn, &stores.kv, key, adapt_bytes_of(bytes, size)));
    assert_ok(adapt_btree_put(txn, &stores.tree, tree_key, adapt_bytes_of(bytes, size)));
    assert_error(adapt_kv_put(txn, &stores.kv, key, too_big), ADAPT_TOO_BIG);
    assert_error(adapt_btree_put(txn, &stores.tree, tree_key, too_big), ADAPT_TOO_BIG);
    assert_error(adapt_kv_put(txn, &stores.kv, adapt_bytes_of(bytes, key.size + 1), key),
                 ADAPT_KEY_TOO_LONG);
    assert_error(adapt_btree_put(txn, &stores.tree, adapt_bytes_of(bytes, tree_key.size + 1), key),
                 ADAPT_KEY_TOO_LONG);
    assert_ok(adapt_commit(txn));

    uint8_t *copy = malloc(size);
    size_t copied;
    txn = begin(site.pool, ADAPT_READ);
    assert_error(adapt_btree_get(txn, &stores.tree, tree_key, copy, size - 1, &copied),
                 ADAPT_RANGE);
    assert_int_equal(copied, size);
    assert_ok(adapt_btree_get(txn, &stores.tree, tree_key, copy, size, &copied));
    assert_ok(adapt_kv_get(txn, &stores.kv, key, &found));
    assert_true(found.size == size && !memcmp(found.data, bytes, size) &&
                !memcmp(copy, bytes, size));
    adapt_abort(txn);
    free(bytes);
    free(copy);
    site_end(&site);
}

static void a_batch_is_all_or_nothing(void **state)
{
    (void)state;
    struct site site;
    struct stores stores = {0};
    site_start(&site, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    assert_ok(adapt_run(site.pool, ADAPT_WRITE, open_stores, &stores));
    adapt_kv_change changes[] = {{adapt_text("a"), adapt_text("1"), 0},
                                 {adapt_text("b"), adapt_text("2"), 0},
                                 {adapt_text("a"), {0}, 1},
                                 {adapt_text("absent"), {0}, 1},
                                 {adapt_text("c"), {value, ADAPT_KV_VALUE_MAX + 1}, 0}};
    assert_error(adapt_kv_apply(site.pool, &stores.kv, changes, 5), ADAPT_TOO_BIG);
    assert_int_equal(entries(site.pool, &stores), 0);
    assert_ok(adapt_kv_apply(site.pool, &stores.kv, changes, 4));
    assert_int_equal(entries(site.pool, &stores), 1);
    site_end(&site);
}

static void opening_names_what_is_wrong(void **state)
{
    (void)state;
    const char *path = scratch_path(POOL_MEMORY);
    const adapt_options read_only = {.flags = ADAPT_OPEN_READ_ONLY};
    adapt_message message;
    adapt_pool *pool;
    adapt_pool *second;
    adapt_txn *txn;
    assert_error(adapt_open(path, NULL, &pool, &message), ADAPT_NOT_FOUND);
    assert_non_null(strstr(message.text, path));
    assert_true(adapt_create(path, MIB, &pool, &message) < 0);
    assert_non_null(strstr(message.text, "32 MiB"));
    assert_error(adapt_open(path, &(adapt_options){.flags = 1 << 20}, &pool, NULL), ADAPT_INVALID);

    assert_ok(adapt_create(path, POOL_SIZE_MIN, &pool, NULL));
    assert_error(adapt_create(path, POOL_SIZE_MIN, &second, NULL), ADAPT_EXISTS);
    assert_error(adapt_open(path, NULL, &second, NULL), ADAPT_IN_USE);
    assert_ok(adapt_close(pool));

    assert_ok(adapt_open(path, &read_only, &pool, NULL));
    assert_ok(adapt_open(path, &read_only, &second, NULL));
    assert_error(adapt_begin(pool, ADAPT_WRITE, &txn), ADAPT_READ_ONLY);
    assert_ok(adapt_close(second));
    assert_ok(adapt_close(pool));
}

static void a_damaged_page_gives_an_error_and_no_crash(void **state)
{
    (void)state;
    struct site site;
    struct stores stores = {.uses_tree = true, .count = 300};
    uint64_t seed = 1;
    unsigned noticed = 0;
    site_start(&site, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    assert_ok(adapt_run(site.pool, ADAPT_WRITE, open_stores, &stores));
    assert_ok(adapt_run(site.pool, ADAPT_WRITE, put_range, &stores));
    for (unsigned round = 0; round < 400; round++) {
        adapt_edges *pages;
        adapt_edge page;
        adapt_txn *txn = begin(site.pool, ADAPT_WRITE);
        assert_ok(adapt_edges_open(stores.tree.snode, stores.tree.type, &pages));
        for (unsigned skip = 1 + chance_below(&seed, 6); skip > 0; skip--)
            assert_int_equal(adapt_edges_next(txn, pages, &page), 1);
        adapt_edges_close(pages);
        size_t offset = chance_below(&seed, round % 2 ? 160 : ADAPT_NODE_SIZE_PAGE - 2);
        assert_ok(adapt_node_write(txn, page.target, 0, offset, &(uint64_t){chance(&seed)}, 2));
        stores.first = round % 3 ? 0 : 300;
        int result = (round % 3 ? delete_range : put_range)(txn, &stores);
        assert_true(result == 0 || result == ADAPT_DAMAGED || result == ADAPT_NOT_FOUND);
        noticed += adapt_btree_stat(txn, &stores.tree, &(adapt_btree_info){0}) == ADAPT_DAMAGED;
        adapt_abort(txn);
    }
    assert_true(noticed > 100);
    site_end(&site);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_full_pool_says_so_and_can_still_delete),
        cmocka_unit_test(a_full_pool_fails_only_the_nested_transaction),
        cmocka_unit_test(a_transaction_may_be_far_larger_than_the_journal),
        cmocka_unit_test(long_chains_and_rings_are_collected),
        cmocka_unit_test(keys_and_values_reach_their_limits),
        cmocka_unit_test(a_batch_is_all_or_nothing),
        cmocka_unit_test(opening_names_what_is_wrong),
        cmocka_unit_test(a_damaged_page_gives_an_error_and_no_crash),
    };
    if (site_is_mounted())
        cmocka_set_test_filter("keys_and_values_*");
    return cmocka_run_group_tests(tests, NULL, NULL);
}
