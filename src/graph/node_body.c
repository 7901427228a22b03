/*
 * The bodies of nodes that do not fit in their homes: one object where the pool has room for it,
 * and otherwise scattered extents, so that an aged pool refuses nothing that it has space for.
 */
#include "graph_private.h"

static const char list_name[] = "node's extent list";

uint64_t body_capacity(const struct node *node)
{
    uint64_t size = node->size;
    if (node->flags & NODE_ROOMY && size > POOL_PAGE)
        size = round_up(size, (uint64_t)1 << (60 - __builtin_clzll(size)));
    return alloc_capacity(size);
}

static pool_off list_word_at(pool_off list, unsigned index)
{
    return off_add(list, index * sizeof(uint64_t));
}

static uint64_t extent_word(struct extent extent)
{
    return extent.at.v / POOL_PAGE << NODE_LIST_PAGE_SHIFT | extent.pages;
}

static int list_allocate(struct alloc *alloc, struct tx *tx, snode_id owner, pool_off *list)
{
    TRY(alloc_object(alloc, tx, POOL_PAGE, SPACE_NODE_BODY, owner, list));
    return tx_fill(tx, *list, NULL, POOL_PAGE);
}

static int scatter(struct alloc *alloc, struct tx *tx, struct node *node)
{
    snode_id owner = node_owner(node->id);
    TRY(list_allocate(alloc, tx, owner, &node->bytes_at));
    node->flags |= NODE_SCATTERED;
    pool_off list = node->bytes_at;
    unsigned index = 0;
    for (uint64_t left = body_capacity(node) / POOL_PAGE; left > 0; index++) {
        if (index == NODE_LIST_EXTENTS) {
            struct extent next = {.pages = 1};
            TRY(list_allocate(alloc, tx, owner, &next.at));
            TRY(tx_store_word(tx, list_word_at(list, index), extent_word(next)));
            list = next.at;
            index = 0;
        }
        struct extent_wish wish = {.pages = (uint32_t)MIN(left, NODE_LIST_PAGES_MAX),
                                   .min_pages = 1};
        struct extent extent;
        TRY(alloc_extent(alloc, tx, &wish, SPACE_NODE_BODY, owner, &extent));
        TRY(tx_store_word(tx, list_word_at(list, index), extent_word(extent)));
        left -= extent.pages;
    }
    return 0;
}

int body_allocate(struct graph *graph, struct tx *tx, struct node *node)
{
    struct alloc *alloc = graph->store->alloc;
    uint64_t capacity = body_capacity(node);
    struct tx_savepoint savepoint;
    tx_nest(tx, &savepoint);
    int result =
        alloc_object(alloc, tx, capacity, SPACE_NODE_BODY, node_owner(node->id), &node->bytes_at);
    bool fall_back = result == -ENOSPC && capacity > POOL_PAGE;
    tx_unnest(tx, &savepoint, !fall_back);
    return fall_back ? scatter(alloc, tx, node) : result;
}

static int list_entry(struct tx *tx, pool_off list, unsigned index, uint64_t pages_left,
                      struct extent *extent)
{
    uint64_t word;
    TRY(tx_load_word(tx, list_word_at(list, index), &word, list_name));
    *extent = (struct extent){OFF((word >> NODE_LIST_PAGE_SHIFT) * POOL_PAGE),
                              (uint32_t)(word & NODE_LIST_PAGES_MAX)};
    if (extent->pages == 0 || extent->pages > pages_left || extent->at.v < POOL_LANES_AT ||
        !pool_holds(tx->pool, extent->at, extent->pages * POOL_PAGE))
        return tx_damage(tx, list, list_name, "an extent is out of range");
    return 0;
}

int body_extents(struct tx *tx, const struct node *node, extent_visitor *visit, void *context)
{
    struct extent list = {node->bytes_at, 1};
    unsigned index = 0;
    for (uint64_t left = body_capacity(node) / POOL_PAGE; left > 0; index++) {
        struct extent extent;
        if (index == NODE_LIST_EXTENTS) {
            TRY(list_entry(tx, list.at, index, 1, &extent));
            TRY(visit(tx, context, list, true));
            list = extent;
            index = 0;
        }
        TRY(list_entry(tx, list.at, index, left, &extent));
        int result = visit(tx, context, extent, false);
        if (result != 0)
            return result;
        left -= extent.pages;
    }
    return visit(tx, context, list, true);
}

struct freeing {
    struct alloc *alloc;
    snode_id owner;
    bool wipe;
};

static int free_extent(struct tx *tx, void *context, struct extent extent, bool is_list)
{
    const struct freeing *freeing = context;
    return freeing->wipe && !is_list ? alloc_wipe_extent(freeing->alloc, tx, extent, freeing->owner)
                                     : alloc_free_extent(freeing->alloc, tx, extent);
}

int body_free(struct graph *graph, struct tx *tx, const struct node *node, bool wipe)
{
    struct freeing freeing = {graph->store->alloc, node_owner(node->id), wipe};
    if (node->flags & NODE_SCATTERED)
        return body_extents(tx, node, free_extent, &freeing);
    if (wipe)
        return alloc_wipe_object(freeing.alloc, tx, node->bytes_at, body_capacity(node),
                                 freeing.owner);
    return alloc_free_object(freeing.alloc, tx, node->bytes_at, body_capacity(node));
}

struct piece_walk {
    uint64_t skip, done, size;
    piece_visitor *visit;
    void *context;
};

static int visit_overlap(struct tx *tx, void *context, struct extent extent, bool is_list)
{
    struct piece_walk *walk = context;
    uint64_t length = is_list ? 0 : extent.pages * POOL_PAGE;
    if (walk->skip >= length) {
        walk->skip -= length;
        return 0;
    }
    length = MIN(length - walk->skip, walk->size - walk->done);
    TRY(walk->visit(tx, walk->context, off_add(extent.at, walk->skip), walk->done, length));
    walk->skip = 0;
    walk->done += length;
    return walk->done == walk->size;
}

int node_pieces(struct tx *tx, const struct node *node, uint64_t offset, uint64_t size,
                piece_visitor *visit, void *context)
{
    if (offset > node->size || size > node->size - offset)
        return -ERANGE;
    if (size == 0)
        return 0;
    if (!(node->flags & NODE_SCATTERED))
        return visit(tx, context, off_add(node->bytes_at, offset), 0, size);
    struct piece_walk walk = {.skip = offset, .size = size, .visit = visit, .context = context};
    TRY(body_extents(tx, node, visit_overlap, &walk));
    return 0;
}
