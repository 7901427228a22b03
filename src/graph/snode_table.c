/*
 * The s-node table: from an index to a place, and the choice of free indexes.
 *
 * A group word changes under the group's key and the KEY_SNODE of the bit that changes, so holding
 * either is enough to read what it says about that s-node. A top word changes only when a group
 * gains or loses its page.
 */
#include "graph_private.h"

#define TOP_KEY(group) ((uint64_t)1 << 32 | (group) / SNODE_TABLE_WORDS)
#define LANE_KEY(lane) ((uint64_t)2 << 32 | (lane))

static const char table_name[] = "s-node table";

struct group {
    uint32_t index;
    uint64_t top;
    uint64_t word;
};

static pool_off group_word_at(const struct group *group)
{
    return off_add(snode_word_page(group->top),
                   group->index % SNODE_TABLE_WORDS * sizeof(uint64_t));
}

static uint64_t page_word(pool_off page)
{
    return page.v / POOL_PAGE << SNODE_WORD_PAGE_SHIFT;
}

static uint32_t group_bit(snode_id id)
{
    return 1U << id.v % SNODE_GROUP_SIZE;
}

static pool_off place_in_group(const struct group *group, snode_id id)
{
    return off_add(snode_word_page(group->word), id.v % SNODE_GROUP_SIZE * SNODE_SIZE);
}

static uint32_t free_bits(const struct group *group)
{
    uint32_t reserved = group->index == 0 ? (1U << SNODE_FIRST_ORDINARY) - 1 : 0;
    return ~((uint32_t)group->word | reserved) & SNODE_WORD_LOW_MASK;
}

/* Watching the top key would make every look-up conflict with creates, so that is the slow path. */
static int group_read(struct graph *graph, struct tx *tx, uint32_t index, struct group *group)
{
    pool_off top_at = snode_top_at(graph, index);
    *group = (struct group){.index = index};
    TRY(tx_load_word(tx, top_at, &group->top, table_name));
    if (group->top == 0)
        return 0;

    pool_off at = group_word_at(group);
    if (pool_holds(tx->pool, at, sizeof(uint64_t))) {
        uint64_t raw;
        uint64_t top_after;
        TRY(tx_load_bytes(tx, at, &raw, sizeof(raw)));
        TRY(tx_load_word(tx, top_at, &top_after, table_name));
        if (snode_word_page(top_after).v == snode_word_page(group->top).v &&
            word_decode(at, raw, &group->word))
            return 0;
    }

    group->word = 0;
    TRY(tx_watch(tx, KEY_SNODE_TABLE, TOP_KEY(index)));
    TRY(tx_load_word(tx, top_at, &group->top, table_name));
    return group->top ? tx_load_word(tx, group_word_at(group), &group->word, table_name) : 0;
}

int snode_place(struct graph *graph, struct tx *tx, snode_id id, pool_off *at)
{
    if (id.v == 0 || id.v >= SNODE_LIMIT)
        return -ESTALE;
    struct group group;
    TRY(group_read(graph, tx, id.v / SNODE_GROUP_SIZE, &group));
    if (!(group.word & group_bit(id)))
        return -ESTALE;
    *at = place_in_group(&group, id);
    if (at->v < POOL_LANES_AT || !pool_holds(tx->pool, *at, SNODE_SIZE))
        return tx_damage(tx, group_word_at(&group), table_name, "it points outside the pool");
    return 0;
}

void snode_prefetch(const struct graph *graph, snode_id id)
{
    const struct pool *pool = graph->pool;
    struct group group = {.index = id.v % SNODE_LIMIT / SNODE_GROUP_SIZE};
    group.top = word_guess(pool, snode_top_at(graph, group.index));
    group.word = group.top ? word_guess(pool, group_word_at(&group)) : 0;
    pool_off at = place_in_group(&group, id);
    if (group.word && pool_holds(pool, at, SNODE_SIZE))
        for (uint64_t line = 0; line < SNODE_SIZE; line += POOL_LINE)
            __builtin_prefetch(pool->meta + at.v + line);
}

int snode_next(struct graph *graph, struct tx *tx, snode_id after, snode_id *next)
{
    const uint32_t table_span = SNODE_TABLE_WORDS * SNODE_GROUP_SIZE;
    for (uint64_t from = (uint64_t)after.v + 1; from < SNODE_LIMIT;) {
        struct group group;
        int result = group_read(graph, tx, (uint32_t)from / SNODE_GROUP_SIZE, &group);
        bool has_table =
            group.top &&
            (result == 0 || idle_word(graph, snode_top_at(graph, group.index), &group.top));
        uint64_t end = round_up(from + 1, has_table ? SNODE_GROUP_SIZE : table_span);
        if (result < 0) {
            *next = SNODE((uint32_t)end - 1);
            return result;
        }
        uint64_t used = (group.word & SNODE_WORD_LOW_MASK) >> from % SNODE_GROUP_SIZE;
        if (used) {
            *next = SNODE((uint32_t)from + (uint32_t)__builtin_ctzll(used));
            return 0;
        }
        from = end;
    }
    return -ENOENT;
}

/* ---- The count ---- */

static int count_add(struct tx *tx, uint64_t amount)
{
    unsigned lane = tx_lane(tx);
    pool_off at = graph_anchor(lane, GRAPH_ANCHOR_COUNT);
    uint64_t count;
    TRY(tx_lock(tx, KEY_SNODE_TABLE, LANE_KEY(lane)));
    TRY(tx_load_word(tx, at, &count, "s-node count"));
    return tx_store_word(tx, at, (count + amount) & WORD_VALUE_MAX);
}

int snode_count(struct graph *graph, struct tx *tx, uint64_t *count)
{
    (void)graph;
    uint64_t sum = 0;
    for (unsigned lane = 0; lane < POOL_LANES_MAX; lane++) {
        uint64_t part;
        TRY(tx_load_word(tx, graph_anchor(lane, GRAPH_ANCHOR_COUNT), &part, "s-node count"));
        sum = (sum + part) & WORD_VALUE_MAX;
    }
    /* Lanes are read at different moments, so deletes can be seen without their creates. */
    *count = sum <= SNODE_LIMIT ? sum : 0;
    return 0;
}

/* ---- Choosing a group ---- */

/* The lowest group that may have room, or SNODE_GROUPS. */
static uint32_t hint_claim(struct graph *graph)
{
    pthread_mutex_lock(&graph->groups_mutex);
    uint32_t word = graph->first_open / 64;
    while (word < SNODE_GROUPS / 64 && graph->groups_taken[word] == UINT64_MAX)
        word++;
    uint32_t index = word * 64;
    if (index < SNODE_GROUPS) {
        index += (uint32_t)__builtin_ctzll(~graph->groups_taken[word]);
        graph->groups_taken[word] |= (uint64_t)1 << index % 64;
    }
    graph->first_open = index;
    pthread_mutex_unlock(&graph->groups_mutex);
    return index;
}

static void hint_open(struct graph *graph, uint32_t index)
{
    pthread_mutex_lock(&graph->groups_mutex);
    graph->groups_taken[index / 64] &= ~((uint64_t)1 << index % 64);
    graph->first_open = MIN(graph->first_open, index);
    pthread_mutex_unlock(&graph->groups_mutex);
}

static void open_if_committed(void *graph, uint64_t index, bool committed)
{
    if (committed)
        hint_open(graph, (uint32_t)index);
}

static void open_unless_committed(void *graph, uint64_t index, bool committed)
{
    open_if_committed(graph, index, !committed);
}

/* Skips full groups without their keys, as after opening there may be very many. */
static int lane_move_on(struct graph *graph, struct tx *tx, struct graph_lane *lane)
{
    for (;;) {
        uint32_t index = hint_claim(graph);
        if (index == SNODE_GROUPS)
            return -ENOSPC;
        lane->group = index + 1;
        struct group group;
        int result = group_read(graph, tx, index, &group);
        if (result == -EIO)
            lane->group = 0; /* one create fails, and the next goes past the damage */
        if (result < 0 || free_bits(&group))
            return result;
    }
}

static int lane_group(struct graph *graph, struct tx *tx, struct group *group)
{
    struct graph_lane *lane = &graph->lanes[tx_lane(tx)];
    for (;;) {
        if (lane->group) {
            TRY(tx_lock(tx, KEY_SNODE_TABLE, lane->group - 1));
            TRY(group_read(graph, tx, lane->group - 1, group));
            if (free_bits(group))
                return 0;
            /* It may be this transaction that filled it. */
            TRY(tx_defer(tx, open_unless_committed, graph, group->index));
        }
        TRY(lane_move_on(graph, tx, lane));
    }
}

/* ---- Taking and releasing indexes ---- */

static int lock_top(struct graph *graph, struct tx *tx, struct group *group)
{
    TRY(tx_lock(tx, KEY_SNODE_TABLE, TOP_KEY(group->index)));
    return tx_load_word(tx, snode_top_at(graph, group->index), &group->top, table_name);
}

static int group_add_page(struct graph *graph, struct tx *tx, struct group *group)
{
    struct alloc *alloc = graph->store->alloc;
    pool_off page;
    TRY(lock_top(graph, tx, group));
    if (group->top == 0) {
        TRY(alloc_object(alloc, tx, POOL_PAGE, SPACE_SNODES, SNODE(0), &page));
        TRY(tx_fill(tx, page, NULL, POOL_PAGE));
        group->top = page_word(page);
    }
    TRY(tx_store_word(tx, snode_top_at(graph, group->index), ++group->top));
    TRY(alloc_object(alloc, tx, POOL_PAGE, SPACE_SNODES, SNODE(0), &page));
    group->word = page_word(page);
    return 0;
}

static int group_drop_page(struct graph *graph, struct tx *tx, struct group *group)
{
    struct alloc *alloc = graph->store->alloc;
    TRY(lock_top(graph, tx, group));
    pool_off top_at = snode_top_at(graph, group->index);
    if ((group->top & SNODE_WORD_LOW_MASK) == 0)
        return tx_damage(tx, top_at, table_name, "it counts too few groups");
    TRY(alloc_free_object(alloc, tx, snode_word_page(group->word), POOL_PAGE));
    TRY(tx_store_word(tx, group_word_at(group), 0));
    if (--group->top & SNODE_WORD_LOW_MASK)
        return tx_store_word(tx, top_at, group->top);
    TRY(alloc_free_object(alloc, tx, snode_word_page(group->top), POOL_PAGE));
    return tx_store_word(tx, top_at, 0);
}

int snode_table_take(struct graph *graph, struct tx *tx, snode_id *id, pool_off *at)
{
    struct group group;
    TRY(tx_lock(tx, KEY_SNODE_TABLE, LANE_KEY(tx_lane(tx))));
    if (id->v) {
        TRY(tx_lock(tx, KEY_SNODE_TABLE, id->v / SNODE_GROUP_SIZE));
        TRY(group_read(graph, tx, id->v / SNODE_GROUP_SIZE, &group));
        if (group.word & group_bit(*id))
            return -EEXIST;
    } else {
        TRY(lane_group(graph, tx, &group));
        id->v = group.index * SNODE_GROUP_SIZE + (uint32_t)__builtin_ctz(free_bits(&group));
    }
    TRY(tx_lock(tx, KEY_SNODE, id->v));
    if (group.word == 0)
        TRY(group_add_page(graph, tx, &group));
    *at = place_in_group(&group, *id);
    TRY(tx_store_word(tx, group_word_at(&group), group.word | group_bit(*id)));
    return count_add(tx, 1);
}

int snode_table_release(struct graph *graph, struct tx *tx, snode_id id)
{
    struct group group;
    TRY(tx_lock(tx, KEY_SNODE_TABLE, id.v / SNODE_GROUP_SIZE));
    TRY(group_read(graph, tx, id.v / SNODE_GROUP_SIZE, &group));
    if (!free_bits(&group))
        TRY(tx_defer(tx, open_if_committed, graph, group.index));
    group.word &= ~(uint64_t)group_bit(id);
    if (group.word & SNODE_WORD_LOW_MASK)
        TRY(tx_store_word(tx, group_word_at(&group), group.word));
    else
        TRY(group_drop_page(graph, tx, &group));
    return count_add(tx, WORD_VALUE_MAX);
}
