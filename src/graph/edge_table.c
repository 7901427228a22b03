/* Reading the edge table: its verifiers, the way to a position, and listings. */
#include "edge_table.h"

const char *edge_slot_fault(const struct pool *pool, uint64_t parent, uint64_t slot)
{
    if (slot == 0)
        return NULL;
    pool_off at = slot_target(slot);
    unsigned depth = slot_depth(slot);
    if (depth == 0 && (slot_byte(slot) != 0 || at.v % POOL_PAGE != 0))
        return "a bucket is not a page";
    if (depth != 0 && (depth < DIRECTORY_DEPTH_MIN || depth > DIRECTORY_DEPTH_MAX))
        return "a directory's depth is out of range";
    if (depth != 0 &&
        (slot_byte(slot) >= POSITION_BYTES || (parent && slot_byte(slot) <= slot_byte(parent))))
        return "a directory is out of order";
    if (at.v < POOL_LANES_AT || !pool_holds(pool, at, depth ? directory_size(depth) : POOL_PAGE))
        return "a slot points outside the pool";
    return NULL;
}

const char *edge_directory_fault(uint64_t directory, const struct directory_head *head)
{
    if (head->byte != slot_byte(directory) || head->depth != slot_depth(directory))
        return "a directory disagrees with its slot";
    return NULL;
}

const char *edge_entry_fault(const struct pool *pool, const struct edge_entry *entry)
{
    if (entry->type == 0 || entry->form >= EDGE_FORMS)
        return "an edge's type or form is out of range";
    if (entry->key_size > (entry->form == EDGE_KEYED ? EDGE_KEY_MAX : 0))
        return "an edge's key is too long";
    if (entry_key_is_apart(entry) && !pool_holds(pool, OFF(entry->key.apart.at), entry->key_size))
        return "an edge's key is outside the pool";
    if (entry->form >= EDGE_LINK && entry->number != entry->target)
        return "a link is not numbered by its target";
    return NULL;
}

int edge_slot_load(struct tx *tx, uint64_t parent, pool_off at, uint64_t *slot)
{
    TRY(tx_load_word(tx, at, slot, EDGE_TABLE_NAME));
    const char *fault = edge_slot_fault(tx->pool, parent, *slot);
    return fault ? tx_damage(tx, at, EDGE_TABLE_NAME, fault) : 0;
}

int edge_directory_load(struct tx *tx, uint64_t directory, struct position *prefix)
{
    struct directory_head head;
    TRY(tx_load(tx, slot_target(directory), &head, sizeof(head), EDGE_TABLE_NAME));
    *prefix = directory_prefix(&head);
    const char *fault = edge_directory_fault(directory, &head);
    return fault ? tx_damage(tx, slot_target(directory), EDGE_TABLE_NAME, fault) : 0;
}

int edge_entry_load(struct tx *tx, pool_off bucket, unsigned index, struct edge_entry *entry)
{
    pool_off at = bucket_entry_at(bucket, index);
    TRY(tx_load(tx, at, entry, sizeof(*entry), "edge"));
    const char *fault = edge_entry_fault(tx->pool, entry);
    return fault ? tx_damage(tx, at, "edge", fault) : 0;
}

int entry_edge(struct tx *tx, const struct edge_entry *entry, uint8_t buffer[static EDGE_KEY_MAX],
               struct edge *edge)
{
    *edge = (struct edge){
        .source = NODE(entry->source),
        .target = NODE(entry->target),
        .type = entry->type,
        .form = entry->form,
        .number = entry->number,
        .key = entry->key.bytes,
        .key_size = entry->key_size,
    };
    if (!entry_key_is_apart(entry))
        return 0;
    edge->key = buffer;
    TRY(tx_load_bytes(tx, OFF(entry->key.apart.at), buffer, entry->key_size));
    if (key_checksum(tx->pool, buffer, entry->key_size) != entry->key.apart.checksum)
        return tx_damage(tx, OFF(entry->key.apart.at), "edge's key", "its checksum is wrong");
    return 0;
}

unsigned bucket_count(const struct bucket_head *head)
{
    /* Over the whole line and in bytes, which compilers turn into a few vector instructions. */
    uint8_t bytes[POOL_LINE] = {0};
    uint8_t count = 0;
    memcpy(bytes, head->prints, BUCKET_ENTRIES);
    for (unsigned i = 0; i < POOL_LINE; i++)
        count = (uint8_t)(count + (bytes[i] != 0));
    return count;
}

int edge_path_find(struct graph *graph, struct tx *tx, struct path *path, unsigned home)
{
    uint64_t slot;
    path->length = 0;
    TRY(edge_slot_load(tx, 0, shard_root_at(graph, position_shard(&path->position)), &slot));
    while (slot_depth(slot)) {
        uint64_t directory = path->directories[path->length++] = slot;
        unsigned index = directory_index(directory, &path->position);
        TRY(edge_slot_load(tx, directory, directory_slot_at(directory, index), &slot));
    }
    path->bucket = slot_target(slot);
    if (slot == 0)
        return 0;
    /* Most entries are at or just after their homes, so these misses overlap with the head's. */
    const uint8_t *likely = tx->pool->meta + bucket_entry_at(path->bucket, home).v;
    __builtin_prefetch(likely);
    __builtin_prefetch(likely + POOL_LINE);
    return tx_load(tx, path->bucket, &path->head, sizeof(path->head), "edge bucket");
}

/* ---- Listing ---- */

struct listing {
    struct graph *graph;
    struct tx *tx;
    struct position first, last;
    edge_visitor *visit;
    void *context;
};

/* All entries of a listing have one source. */
static bool entry_precedes(const struct edge_entry *a, const struct edge_entry *b)
{
    if (a->type != b->type)
        return a->type < b->type;
    return a->form != b->form ? a->form < b->form : a->number < b->number;
}

static int list_bucket(struct listing *listing, pool_off bucket)
{
    struct bucket_head head;
    struct edge_entry entries[BUCKET_ENTRIES];
    uint8_t order[BUCKET_ENTRIES];
    unsigned count = 0;
    TRY(tx_load(listing->tx, bucket, &head, sizeof(head), "edge bucket"));
    for (unsigned i = 0; i < BUCKET_ENTRIES; i++) {
        if (head.prints[i] == 0)
            continue;
        TRY(edge_entry_load(listing->tx, bucket, i, &entries[i]));
        struct position position = entry_position(listing->graph, &entries[i]);
        if (position_compare(&position, &listing->first, POSITION_BYTES) < 0 ||
            position_compare(&position, &listing->last, POSITION_BYTES) > 0)
            continue;
        unsigned place = count++;
        for (; place > 0 && entry_precedes(&entries[i], &entries[order[place - 1]]); place--)
            order[place] = order[place - 1];
        order[place] = (uint8_t)i;
    }
    for (unsigned i = 0; i < count; i++) {
        uint8_t key[EDGE_KEY_MAX];
        struct edge edge;
        TRY(entry_edge(listing->tx, &entries[order[i]], key, &edge));
        int result = listing->visit(listing->context, &edge);
        if (result != 0)
            return result;
    }
    return 0;
}

/* The recursion ends because each directory is for a later byte than its parent. */
// NOLINTNEXTLINE(misc-no-recursion)
static int list_directory(struct listing *listing, uint64_t directory,
                          const struct position *prefix)
{
    int from_first = position_compare(prefix, &listing->first, slot_byte(directory));
    int from_last = position_compare(prefix, &listing->last, slot_byte(directory));
    if (from_first < 0 || from_last > 0)
        return 0;
    unsigned index = from_first ? 0 : directory_index(directory, &listing->first);
    unsigned end =
        from_last ? 1U << slot_depth(directory) : directory_index(directory, &listing->last) + 1;
    int result = 0;
    for (uint64_t previous = 0, slot; index < end && result == 0; index++, previous = slot) {
        pool_off at = directory_slot_at(directory, index);
        TRY(edge_slot_load(listing->tx, directory, at, &slot));
        if (slot == 0 || slot == previous)
            continue;
        if (slot_depth(slot) == 0) {
            result = list_bucket(listing, slot_target(slot));
            continue;
        }
        struct position inner;
        TRY(edge_directory_load(listing->tx, slot, &inner));
        if (!directory_routes(directory, prefix, index, &inner))
            return tx_damage(listing->tx, at, EDGE_TABLE_NAME, "a directory is misplaced");
        result = list_directory(listing, slot, &inner);
    }
    return result;
}

int edge_list(struct graph *graph, struct tx *tx, const struct edge_range *range,
              edge_visitor *visit, void *context)
{
    uint64_t source = range->source.v;
    struct listing listing = {
        .graph = graph,
        .tx = tx,
        .first = position_of(graph, source, range->type, 0, 0),
        .last = position_of(graph, source, range->type ? range->type : UINT32_MAX, EDGE_FORMS, 0),
        .visit = visit,
        .context = context,
    };
    const struct edge_cursor *after = &range->after;
    if (after->type) {
        struct position resume =
            position_of(graph, source, after->type,
                        (uint8_t)(after->form + (after->number == UINT64_MAX)), after->number + 1);
        if (position_compare(&resume, &listing.first, POSITION_BYTES) > 0)
            listing.first = resume;
    }

    unsigned shard = position_shard(&listing.first);
    uint64_t root;
    TRY(tx_watch(tx, KEY_EDGES, shard));
    TRY(edge_slot_load(tx, 0, shard_root_at(graph, shard), &root));
    if (slot_depth(root) == 0)
        return root ? list_bucket(&listing, slot_target(root)) : 0;
    struct position prefix;
    TRY(edge_directory_load(tx, root, &prefix));
    return list_directory(&listing, root, &prefix);
}
