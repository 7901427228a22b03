/* Nodes: a header that never moves, and bytes that follow it or lie in a body of their own. */
#include "graph_private.h"

/* New bytes up to this size ride in the journal record, which saves the commit a fence. */
#define JOURNALED_BYTES_MAX 480U

const char *node_decode(const struct pool *pool, pool_off at, const struct node_header *header,
                        struct node *node)
{
    uint64_t body = (header->place & (((uint64_t)1 << NODE_PLACE_HOME_SHIFT) - 1)) * POOL_LINE;
    node_id id = node_at(SNODE(header->owner & (SNODE_LIMIT - 1)), at);
    *node = (struct node){
        .id = id,
        .tag = header->tag,
        .size = header->size,
        .edges_in = header->edges_in,
        .edges_out = header->edges_out,
        .generation = (uint16_t)(header->place >> NODE_PLACE_GENERATION_SHIFT),
        .flags = (uint8_t)(header->owner >> SNODE_BITS),
        .home_size = (uint32_t)((header->place >> NODE_PLACE_HOME_SHIFT & 0x7f) * POOL_LINE),
        .bytes_at = body ? OFF(body) : node_inline_at(id),
    };
    if (node->home_size == 0 || at.v % POOL_PAGE + node->home_size > POOL_PAGE)
        return "its home does not fit in a page";
    if (body == 0)
        return node->flags & NODE_SCATTERED || node->size > node->home_size - sizeof(*header)
                   ? "its bytes do not fit in its home"
                   : NULL;
    if (node->size == 0 || node->size > NODE_SIZE_MAX)
        return "its size is out of range";
    uint64_t length = node->flags & NODE_SCATTERED ? POOL_PAGE : body_capacity(node);
    if (body < POOL_LANES_AT || !pool_holds(pool, OFF(body), length))
        return "its body is outside the pool";
    return NULL;
}

int node_store(struct tx *tx, const struct node *node)
{
    struct node_header header = {
        .owner = node_owner(node->id).v | (uint32_t)node->flags << SNODE_BITS,
        .tag = node->tag,
        .size = node->size,
        .edges_in = node->edges_in,
        .edges_out = node->edges_out,
        .place = (uint64_t)node->generation << NODE_PLACE_GENERATION_SHIFT |
                 node->home_size / POOL_LINE << NODE_PLACE_HOME_SHIFT |
                 (node_has_body(node) ? node->bytes_at.v / POOL_LINE : 0),
    };
    return tx_store(tx, node_offset(node->id), &header, sizeof(header));
}

static int header_read(struct tx *tx, node_id id, bool trusted, struct node *out)
{
    static const struct node_header deleted;
    struct node_header header;
    pool_off at = node_offset(id);
    if (at.v < POOL_LANES_AT || !pool_holds(tx->pool, at, POOL_LINE))
        return -ESTALE;
    TRY(tx_load_bytes(tx, at, &header, sizeof(header)));
    if (header.seal != unit_seal(tx->pool->super.seed, at, &header, sizeof(header))) {
        if (!trusted || memcmp(&header, &deleted, sizeof(header)) == 0)
            return -ESTALE;
        return tx_damage(tx, at, "node", "its checksum is wrong");
    }
    const char *fault = node_decode(tx->pool, at, &header, out);
    if (out->id.v != id.v || (fault && !trusted))
        return -ESTALE;
    return fault ? tx_damage(tx, at, "node", fault) : 0;
}

/*
 * A header that this transaction has stored is locked already, or new and so out of everyone's
 * reach. Taking no key for new nodes lets large batches run side by side.
 */
static int take_key(struct tx *tx, node_id id, bool lock)
{
    if (tx->mode == TX_WRITING && !tx_peek(tx, node_offset(id), sizeof(uint64_t)))
        return 0;
    return lock ? tx_lock(tx, KEY_NODE, id.v) : tx_watch(tx, KEY_NODE, id.v);
}

int node_load(struct graph *graph, struct tx *tx, node_id id, struct node *out)
{
    (void)graph;
    TRY(take_key(tx, id, true));
    return header_read(tx, id, true, out);
}

int node_watch(struct graph *graph, struct tx *tx, node_id id, struct node *out)
{
    (void)graph;
    TRY(take_key(tx, id, false));
    return header_read(tx, id, true, out);
}

int node_probe(struct graph *graph, struct tx *tx, node_id id, bool lock, struct node *out)
{
    (void)graph;
    TRY(take_key(tx, id, lock));
    return header_read(tx, id, false, out);
}

void node_prefetch(const struct graph *graph, node_id id, size_t size)
{
    pool_off at = node_offset(id);
    uint64_t length = sizeof(struct node_header) + MIN(size, NODE_INLINE_MAX);
    if (!pool_holds(graph->pool, at, length))
        return;
    journal_prefetch_key(graph->store->journal, KEY_NODE, id.v);
    for (uint64_t done = 0; done < length; done += POOL_LINE)
        __builtin_prefetch(graph->pool->meta + at.v + done);
}

/* ---- Bytes ---- */

static int load_piece(struct tx *tx, void *out, pool_off at, uint64_t done, size_t size)
{
    return tx_load_bytes(tx, at, (uint8_t *)out + done, size);
}

static int store_piece(struct tx *tx, void *from, pool_off at, uint64_t done, size_t size)
{
    return from ? tx_store_bytes(tx, at, (uint8_t *)from + done, size)
                : graph_store_zeros(tx, at, size);
}

static int fill_piece(struct tx *tx, void *from, pool_off at, uint64_t done, size_t size)
{
    return tx_fill(tx, at, from ? (uint8_t *)from + done : NULL, size);
}

static int wipe_piece(struct tx *tx, void *context, pool_off at, uint64_t done, size_t size)
{
    (void)context, (void)done;
    return tx_wipe(tx, at, size);
}

int node_read(struct tx *tx, const struct node *node, uint64_t offset, void *out, size_t size)
{
    return node_pieces(tx, node, offset, size, load_piece, out);
}

int node_write(struct tx *tx, const struct node *node, uint64_t offset, const void *from,
               size_t size)
{
    if (tx_is_secret(tx))
        TRY(node_pieces(tx, node, offset, size, wipe_piece, NULL));
    return node_pieces(tx, node, offset, size, store_piece, (void *)from);
}

const void *node_peek(struct tx *tx, const struct node *node)
{
    return node->flags & NODE_SCATTERED ? NULL : tx_peek(tx, node->bytes_at, node->size);
}

/* ---- Making and deleting ---- */

static int first_bytes(struct tx *tx, const struct node *node, const uint8_t *bytes)
{
    const size_t beside_header = POOL_LINE - sizeof(struct node_header);
    if (node->size > JOURNALED_BYTES_MAX)
        return node_pieces(tx, node, 0, node->size, fill_piece, (void *)bytes);
    if (node->size <= beside_header || !bytes || !tx_prefers_fills(tx))
        return node_pieces(tx, node, 0, node->size, store_piece, (void *)bytes);

    /* Whole lines are written without being read. */
    uint8_t lines[JOURNALED_BYTES_MAX + POOL_LINE];
    size_t rest = node->size - beside_header;
    memcpy(lines, bytes + beside_header, rest);
    memset(lines + rest, 0, POOL_LINE);
    TRY(tx_store_bytes(tx, node->bytes_at, bytes, beside_header));
    return tx_fill(tx, off_add(node->bytes_at, beside_header), lines, round_up(rest, POOL_LINE));
}

int node_create(struct graph *graph, struct tx *tx, const struct node_spec *spec, struct node *out)
{
    if (spec->size > NODE_SIZE_MAX)
        return -EFBIG;
    struct snode owner;
    TRY(snode_load(graph, tx, spec->owner, &owner));

    bool is_inline = spec->size <= NODE_INLINE_MAX;
    uint64_t home_size = alloc_capacity(sizeof(struct node_header) + (is_inline ? spec->size : 0));
    pool_off at;
    TRY(alloc_object(graph->store->alloc, tx, home_size, SPACE_NODE, spec->owner, &at));
    node_id id = node_at(spec->owner, at);
    /* The next transaction often starts from this node. */
    journal_prefetch_key(graph->store->journal, KEY_NODE, id.v);
    *out = (struct node){
        .id = id,
        .tag = spec->tag,
        .size = (uint32_t)spec->size,
        .generation = (uint16_t)graph_generation(graph, tx),
        .flags = spec->application ? NODE_APPLICATION : 0,
        .home_size = (uint32_t)home_size,
        .bytes_at = node_inline_at(id),
    };
    if (spec->application && owner.head.kind == SNODE_INODE)
        out->flags |= NODE_IN_FILE;
    if (!is_inline)
        TRY(body_allocate(graph, tx, out));
    TRY(first_bytes(tx, out, spec->bytes));
    TRY(node_store(tx, out));
    owner.head.nodes++;
    return snode_store(tx, &owner);
}

static int wipe_from(struct tx *tx, const struct snode *owner, const struct node *node,
                     uint64_t offset)
{
    if (!(owner->head.flags & SNODE_WIPE) || offset >= node->size)
        return 0;
    return node_pieces(tx, node, offset, node->size - offset, wipe_piece, NULL);
}

int node_delete(struct graph *graph, struct tx *tx, node_id id)
{
    struct node node;
    TRY(node_load(graph, tx, id, &node));
    if (node.edges_in || node.edges_out)
        return -EBUSY;
    struct snode owner;
    int result = snode_load(graph, tx, node_owner(id), &owner);
    if (result == -ESTALE || (result == 0 && owner.head.nodes == 0))
        return tx_damage(tx, node_offset(id), "node", "its s-node does not count it");
    TRY(result);

    struct alloc *alloc = graph->store->alloc;
    bool wipe = owner.head.flags & SNODE_WIPE;
    if (node_has_body(&node))
        TRY(body_free(graph, tx, &node, wipe));
    /* Without its header, the ID is stale. */
    TRY(graph_store_zeros(tx, node_offset(id), sizeof(struct node_header)));
    TRY(wipe ? alloc_wipe_object(alloc, tx, node_offset(id), node.home_size, owner.id)
             : alloc_free_object(alloc, tx, node_offset(id), node.home_size));
    owner.head.nodes--;
    return snode_store(tx, &owner);
}

int node_set_tag(struct graph *graph, struct tx *tx, node_id id, uint32_t tag)
{
    struct node node;
    TRY(node_load(graph, tx, id, &node));
    node.tag = tag;
    return node_store(tx, &node);
}

/* ---- Resizing ---- */

static int copy_piece(struct tx *tx, void *old, pool_off at, uint64_t done, size_t size)
{
    uint8_t buffer[4 * POOL_PAGE];
    for (size_t copied = 0; copied < size; copied += sizeof(buffer)) {
        size_t length = MIN(sizeof(buffer), size - copied);
        TRY(node_read(tx, old, done + copied, buffer, length));
        TRY(tx_fill(tx, off_add(at, copied), buffer, length));
    }
    return 0;
}

static int move_home(struct tx *tx, const struct node *old, const struct node *node)
{
    uint8_t buffer[NODE_INLINE_MAX] = {0};
    TRY(node_read(tx, old, 0, buffer, MIN(old->size, node->size)));
    return node_write(tx, node, 0, buffer, node->size);
}

static int move_to_body(struct graph *graph, struct tx *tx, struct node *old, struct node *node)
{
    uint32_t kept = MIN(old->size, node->size);
    TRY(body_allocate(graph, tx, node));
    TRY(node_pieces(tx, node, 0, kept, copy_piece, old));
    return node_pieces(tx, node, kept, node->size - kept, fill_piece, NULL);
}

int node_resize(struct graph *graph, struct tx *tx, node_id id, uint64_t size, struct node *out)
{
    if (size > NODE_SIZE_MAX)
        return -EFBIG;
    struct node old;
    struct snode owner;
    TRY(node_load(graph, tx, id, &old));
    TRY(snode_watch(graph, tx, node_owner(id), &owner));
    *out = old;
    out->size = (uint32_t)size;

    bool fits_home = size <= old.home_size - sizeof(struct node_header);
    bool stays =
        node_has_body(&old) ? !fits_home && body_capacity(out) == body_capacity(&old) : fits_home;
    if (stays) {
        TRY(wipe_from(tx, &owner, &old, size));
        if (size > old.size)
            TRY(node_write(tx, out, old.size, NULL, size - old.size));
        return node_store(tx, out);
    }

    out->flags &= (uint8_t) ~(NODE_SCATTERED | NODE_ROOMY);
    if (fits_home) {
        out->bytes_at = node_inline_at(id);
        TRY(move_home(tx, &old, out));
    } else {
        /* What has been resized once will be again; room keeps repeated appends linear. */
        out->flags |= NODE_ROOMY;
        TRY(move_to_body(graph, tx, &old, out));
    }
    TRY(node_has_body(&old) ? body_free(graph, tx, &old, owner.head.flags & SNODE_WIPE)
                            : wipe_from(tx, &owner, &old, 0));
    return node_store(tx, out);
}
