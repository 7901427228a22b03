/* Random nested transactions over the graph and both front ends, against the model. */
#include "world.h"

static void expect_equal(adapt_pool *pool, const struct world *world)
{
    struct error why;
    if (world_compare(pool, world, &why) < 0)
        fail_msg("%s", why.text);
}

static void run_world(uint64_t seed, enum pool_medium medium, unsigned rounds)
{
    struct site site;
    struct world world;
    struct world_counts counts = {0};
    struct fs_options options = {.graph.bucket_limit = seed % 2 ? 4 : 0};
    site_start(&site, medium, 64 * MIB, &options);
    world_start(site.pool, &world, WORLD_KEYS);
    for (unsigned round = 1; round <= rounds; round++) {
        world.maps[0].put_percent = world.maps[1].put_percent = round / 250 % 2 ? 15 : 85;
        world_transact(site.pool, &world, &seed, &counts);
        if (round % 20 == 0) {
            uint64_t found;
            assert_ok(adapt_collect(site.pool, &found));
            assert_int_equal(found, model_graph_collect(&world.graph, true));
        }
        if (round % 200 == 0)
            site_reopen(&site);
        if (round % 50 == 0)
            expect_equal(site.pool, &world);
    }
    for (unsigned depth = 0; depth < WORLD_DEPTH_MAX; depth++)
        assert_true(counts.aborts[depth] > 0 && counts.commits[depth] > 0);
    site_end(&site);
}

static void transactions_match_the_model(void **state)
{
    (void)state;
    if (site_is_mounted()) {
        run_world(1, POOL_MEMORY, 200);
        return;
    }
    for (uint64_t seed = 1; seed <= (test_is_long() ? 200 : 2); seed++)
        run_world(seed, seed % 4 == 2 ? POOL_FILE : POOL_MEMORY, 600);
}

static adapt_btree_info shape_of(adapt_pool *pool, const struct model_map *map)
{
    struct error why;
    adapt_btree_info info;
    adapt_txn *txn = begin(pool, ADAPT_READ);
    if (model_map_compare(txn, map, &why) < 0)
        fail_msg("%s", why.text);
    assert_ok(adapt_btree_stat(txn, &map->tree, &info));
    adapt_abort(txn);
    return info;
}

static void a_tree_grows_tall_and_shrinks_to_its_root(void **state)
{
    (void)state;
    struct site site;
    struct model_map map;
    struct error why;
    site_start(&site, POOL_MEMORY, 64 * MIB, NULL);
    adapt_txn *txn = begin(site.pool, ADAPT_WRITE);
    assert_ok(model_map_start(txn, &map, MAP_BTREE, WORLD_KEYS));
    assert_ok(adapt_commit(txn));
    for (uint64_t seed = 0, round = 0; round < (test_is_long() ? 200 : 4); round++) {
        map.put_percent = round % 2 ? 0 : 100;
        for (unsigned batch = 0; batch < (round % 2 ? 120 : 30); batch++) {
            txn = begin(site.pool, ADAPT_WRITE);
            for (unsigned i = 0; i < 60; i++)
                if (model_map_step(txn, &map, &seed, &why) < 0)
                    fail_msg("%s", why.text);
            assert_ok(adapt_commit(txn));
            adapt_btree_info info = batch % 4 ? (adapt_btree_info){0} : shape_of(site.pool, &map);
            assert_true(info.height <= 1 || info.bytes_used / (info.leaves + info.branches) > 900);
        }
        adapt_btree_info info = shape_of(site.pool, &map);
        assert_in_range(info.height, round % 2 ? 1 : 4, round % 2 ? 1 : 8);
        adapt_snode_info owner;
        txn = begin(site.pool, ADAPT_READ);
        assert_ok(adapt_snode_stat(txn, map.tree.snode, &owner));
        assert_int_equal(owner.nodes, info.leaves + info.branches + info.large_values);
        adapt_abort(txn);
    }
    site_end(&site);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(transactions_match_the_model),
        cmocka_unit_test(a_tree_grows_tall_and_shrinks_to_its_root),
    };
    if (site_is_mounted())
        cmocka_set_test_filter("transactions_*");
    return cmocka_run_group_tests(tests, NULL, NULL);
}
