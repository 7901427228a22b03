#include "world.h"

void world_start(adapt_pool *pool, struct world *world, unsigned keys)
{
    adapt_txn *txn = begin(pool, ADAPT_WRITE);
    assert_ok(model_graph_start(txn, &world->graph));
    assert_ok(model_map_start(txn, &world->maps[0], MAP_KV, keys));
    assert_ok(model_map_start(txn, &world->maps[1], MAP_BTREE, keys));
    assert_ok(adapt_commit(txn));
}

static int compare_in(adapt_txn *txn, const struct world *world, struct error *why)
{
    TRY(model_graph_compare(txn, &world->graph, why));
    TRY(model_map_compare(txn, &world->maps[0], why));
    return model_map_compare(txn, &world->maps[1], why);
}

int world_compare(adapt_pool *pool, const struct world *world, struct error *why)
{
    adapt_txn *txn;
    EXPECT_RESULT(why, adapt_begin(pool, ADAPT_READ, &txn), 0);
    int result = compare_in(txn, world, why);
    adapt_abort(txn);
    return result;
}

// NOLINTNEXTLINE(misc-no-recursion)
static void play(adapt_txn *txn, struct world *world, uint64_t *seed, unsigned depth,
                 struct world_counts *counts)
{
    struct world before = *world;
    struct error why;
    for (unsigned steps = 1 + chance_below(seed, 14); steps > 0; steps--) {
        unsigned choice = chance_below(seed, 1000);
        int result = 0;
        adapt_txn *inner;
        if (choice < 100 && depth + 1 < WORLD_DEPTH_MAX) {
            assert_ok(adapt_nest(txn, &inner));
            play(inner, world, seed, depth + 1, counts);
        } else if (choice < 600) {
            result = model_graph_step(txn, &world->graph, seed, &why);
        } else if (choice < 998) {
            result = model_map_step(txn, &world->maps[choice % 3 > 0], seed, &why);
        } else {
            result = compare_in(txn, world, &why);
        }
        if (result < 0)
            fail_msg("%s", why.text);
    }
    if (chance_below(seed, 4) == 0) {
        adapt_abort(txn);
        *world = before;
        counts->aborts[depth]++;
    } else {
        assert_ok(adapt_commit(txn));
        counts->commits[depth]++;
    }
}

void world_transact(adapt_pool *pool, struct world *world, uint64_t *seed,
                    struct world_counts *counts)
{
    play(begin(pool, ADAPT_WRITE), world, seed, 0, counts);
    model_graph_collect(&world->graph, false);
}
