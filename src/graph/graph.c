/* Formatting, opening and closing the graph, and small services for its other files. */
#include <stdlib.h>

#include "graph_private.h"

static int make_roots(struct store *store, struct tx *tx)
{
    pool_off roots;
    TRY(tx_lock(tx, KEY_ANCHOR, ANCHOR_GRAPH));
    TRY(alloc_object(store->alloc, tx, GRAPH_ROOTS_SIZE, SPACE_SNODES, SNODE(0), &roots));
    TRY(tx_fill(tx, roots, NULL, GRAPH_ROOTS_SIZE));
    return tx_store_word(tx, graph_anchor(0, GRAPH_ANCHOR_ROOTS), roots.v);
}

int graph_format(struct store *store)
{
    TRY(TX_WRITE(store->journal, tx, make_roots(store, tx)));

    struct graph *graph;
    const struct graph_options options = {.seed = store->pool->super.seed};
    TRY(graph_open(store, &options, &graph, NULL));
    const struct snode_spec spec = {.id = SNODE_CATALOG, .kind = SNODE_SYSTEM};
    struct snode catalog;
    int result = TX_WRITE(store->journal, tx, snode_create(graph, tx, &spec, &catalog));
    graph_close(graph);
    return result;
}

static int graph_prepare(struct graph *graph, const struct graph_options *options,
                         struct error *error)
{
    if (!idle_word(graph, graph_anchor(0, GRAPH_ANCHOR_ROOTS), &graph->roots.v) ||
        graph->roots.v < POOL_LANES_AT || graph->roots.v % POOL_PAGE != 0 ||
        !pool_holds(graph->pool, graph->roots, GRAPH_ROOTS_SIZE))
        return error_set(error, -EIO,
                         "the anchor of the graph's tables is damaged; run fsck.adaptfs");

    graph->seed = graph->pool->super.seed;
    graph->bucket_limit = BUCKET_ENTRIES;
    if (options->bucket_limit)
        graph->bucket_limit = MIN(MAX(options->bucket_limit, 2), BUCKET_ENTRIES);
    graph->key_mask = ~EDGE_TIE_MASK;
    if (options->key_bits > 0 && options->key_bits < 64)
        graph->key_mask &= ~(UINT64_MAX >> options->key_bits);

    graph->generation_seed = options->seed;
    int result = options->seed ? 0 : random_bytes(&graph->generation_seed, sizeof(uint64_t));
    if (result < 0)
        return error_set(error, result, "cannot get random bytes: %s", strerror(-result));
    graph->groups_taken = calloc(SNODE_GROUPS / 64, sizeof(uint64_t));
    if (!graph->groups_taken)
        return error_set(error, -ENOMEM, "not enough memory to open the graph");
    return 0;
}

int graph_open(struct store *store, const struct graph_options *options, struct graph **out,
               struct error *error)
{
    struct graph *graph = aligned_alloc(_Alignof(struct graph), sizeof(*graph));
    if (!graph)
        return error_set(error, -ENOMEM, "not enough memory to open the graph");
    *graph = (struct graph){.store = store, .pool = store->pool};
    pthread_mutex_init(&graph->groups_mutex, NULL);
    int result = graph_prepare(graph, options ? options : &(struct graph_options){0}, error);
    if (result < 0) {
        graph_close(graph);
        return result;
    }
    *out = graph;
    return 0;
}

void graph_close(struct graph *graph)
{
    if (!graph)
        return;
    pthread_mutex_destroy(&graph->groups_mutex);
    free(graph->groups_taken);
    free(graph);
}

void graph_counters(struct graph *graph, struct graph_counters *counters)
{
    *counters = (struct graph_counters){
        .bucket_splits = __atomic_load_n(&graph->counters.bucket_splits, __ATOMIC_RELAXED),
        .bucket_merges = __atomic_load_n(&graph->counters.bucket_merges, __ATOMIC_RELAXED),
        .directory_growths = __atomic_load_n(&graph->counters.directory_growths, __ATOMIC_RELAXED),
    };
}

static void count_if_committed(void *counter, uint64_t amount, bool committed)
{
    if (committed)
        __atomic_fetch_add((uint64_t *)counter, amount, __ATOMIC_RELAXED);
}

int graph_count(struct tx *tx, uint64_t *counter)
{
    return tx_defer(tx, count_if_committed, counter, 1);
}

uint32_t graph_generation(struct graph *graph, struct tx *tx)
{
    unsigned lane = tx_lane(tx);
    uint64_t *births = &graph->lanes[lane].births;
    /* Threads that share a lane may draw the same number, which costs less than a locked add. */
    uint64_t birth = __atomic_load_n(births, __ATOMIC_RELAXED) + 1;
    __atomic_store_n(births, birth, __ATOMIC_RELAXED);
    uint32_t drawn = (uint32_t)hash_mix(graph->generation_seed + birth * POOL_LANES_MAX + lane);
    return (uint16_t)drawn ? drawn : drawn + 1;
}

int graph_store_zeros(struct tx *tx, pool_off at, uint64_t size)
{
    static const uint8_t zeros[POOL_PAGE];
    for (uint64_t done = 0; done < size; done += sizeof(zeros))
        TRY(tx_store_bytes(tx, off_add(at, done), zeros, MIN(sizeof(zeros), size - done)));
    return 0;
}

bool idle_unit(const struct graph *graph, pool_off at, void *unit, size_t size)
{
    if (!pool_holds(graph->pool, at, size))
        return false;
    copy_racy(unit, graph->pool->meta + at.v, size);
    uint32_t seal;
    memcpy(&seal, unit, sizeof(seal));
    return seal == unit_seal(graph->pool->super.seed, at, unit, size);
}

bool idle_word(const struct graph *graph, pool_off at, uint64_t *value)
{
    uint64_t word;
    if (!pool_holds(graph->pool, at, sizeof(word)))
        return false;
    copy_racy(&word, graph->pool->meta + at.v, sizeof(word));
    return word_decode(at, word, value);
}
