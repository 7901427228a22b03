/* Edges and links by name: their rules, and the counts that their ends keep. */
#include "edge_table.h"

/* ---- Finding an edge ---- */

struct search {
    struct path path;
    struct edge_entry entry; /* the edge, if it was found */
    unsigned index;
    uint64_t ties; /* a bit for each tie that other keys have taken */
};

/* 1 if a keyed entry has the name's key. */
static int key_matches(struct tx *tx, const struct edge_entry *entry, const struct edge_name *name)
{
    if (entry->key_size != name->key_size)
        return 0;
    if (!entry_key_is_apart(entry))
        return name->key_size == 0 || memcmp(entry->key.bytes, name->key, name->key_size) == 0;
    uint8_t key[EDGE_KEY_MAX];
    struct edge edge;
    TRY(entry_edge(tx, entry, key, &edge));
    return memcmp(key, name->key, name->key_size) == 0;
}

static int entry_matches(struct tx *tx, struct search *search, const struct edge_name *name)
{
    const struct edge_entry *entry = &search->entry;
    uint64_t number = search->path.position.words[2];
    if (entry->source != name->source.v || entry->type != name->type || entry->form != name->form)
        return 0;
    if (name->form != EDGE_KEYED)
        return entry->number == number;
    if ((entry->number & ~EDGE_TIE_MASK) != number)
        return 0;
    search->ties |= (uint64_t)1 << entry->number % 64;
    return key_matches(tx, entry, name);
}

static int edge_find(struct graph *graph, struct tx *tx, const struct edge_name *name, bool lock,
                     struct search *search)
{
    if (name->type == 0 || name->form >= EDGE_FORMS)
        return -EINVAL;
    if (name->form == EDGE_KEYED && name->key_size > EDGE_KEY_MAX)
        return -ENAMETOOLONG;
    struct path *path = &search->path;
    path->position = name_position(graph, name);
    search->ties = 0;
    struct entry_hint hint = entry_hint(&path->position, name->form);
    unsigned shard = position_shard(&path->position);
    TRY(lock ? tx_lock(tx, KEY_EDGES, shard) : tx_watch(tx, KEY_EDGES, shard));
    TRY(edge_path_find(graph, tx, path, hint.home));
    if (path->bucket.v == 0)
        return -ENOENT;

    const uint8_t *prints = path->head.prints;
    for (size_t index = 0; index < BUCKET_ENTRIES; index++) {
        const uint8_t *match = memchr(prints + index, hint.print, BUCKET_ENTRIES - index);
        if (!match)
            break;
        index = (size_t)(match - prints);
        search->index = (unsigned)index;
        TRY(edge_entry_load(tx, path->bucket, search->index, &search->entry));
        int found = entry_matches(tx, search, name);
        if (found != 0)
            return MIN(found, 0);
    }
    return -ENOENT;
}

int edge_follow(struct graph *graph, struct tx *tx, const struct edge_name *name, node_id *target)
{
    struct search search;
    TRY(edge_find(graph, tx, name, false, &search));
    *target = NODE(search.entry.target);
    /* The caller is about to read the node, and most likely more than its header. */
    node_prefetch(graph, *target, 2 * POOL_LINE);
    return 0;
}

/* ---- The ends ---- */

struct end {
    node_id id;
    union {
        struct snode snode;
        struct node node;
    };
};

static int end_load(struct graph *graph, struct tx *tx, node_id id, struct end *end)
{
    end->id = id;
    return node_is_snode(id) ? snode_load(graph, tx, node_owner(id), &end->snode)
                             : node_load(graph, tx, id, &end->node);
}

static uint64_t end_edges_in(const struct end *end)
{
    return node_is_snode(end->id) ? end->snode.head.edges_in : end->node.edges_in;
}

static uint64_t end_edges_out(const struct end *end)
{
    return node_is_snode(end->id) ? end->snode.head.edges_out : end->node.edges_out;
}

static int end_count(struct tx *tx, struct end *end, int more_out, int more_in)
{
    if (node_is_snode(end->id)) {
        end->snode.head.edges_out += (uint64_t)more_out;
        end->snode.head.edges_in += (uint32_t)more_in;
        return snode_store(tx, &end->snode);
    }
    end->node.edges_out += (uint32_t)more_out;
    end->node.edges_in += (uint32_t)more_in;
    return node_store(tx, &end->node);
}

/* Takes an existing edge off the counts of one of its ends. */
static int end_uncount(struct graph *graph, struct tx *tx, const struct search *search, bool source)
{
    struct end end;
    int result =
        end_load(graph, tx, NODE(source ? search->entry.source : search->entry.target), &end);
    if (result == -ESTALE ||
        (result == 0 && (source ? end_edges_out(&end) : end_edges_in(&end)) == 0))
        return tx_damage(tx, bucket_entry_at(search->path.bucket, search->index), "edge",
                         "one of its ends does not count it");
    TRY(result);
    return end_count(tx, &end, source ? -1 : 0, source ? 0 : -1);
}

/* Loads both ends of an edge that is about to be made, and applies the rules. */
static int ends_admit(struct graph *graph, struct tx *tx, node_id source, node_id target,
                      struct end ends[static 2])
{
    TRY(end_load(graph, tx, source, &ends[0]));
    TRY(end_load(graph, tx, target, &ends[1]));
    if (!node_is_snode(target) && node_owner(target).v != node_owner(source).v)
        return -EXDEV;
    if (end_edges_in(&ends[1]) == UINT32_MAX ||
        (!node_is_snode(source) && end_edges_out(&ends[0]) == UINT32_MAX))
        return -EMLINK;
    return 0;
}

/* ---- Changing edges ---- */

static int entry_set_key(struct graph *graph, struct tx *tx, struct edge_entry *entry,
                         const struct edge_name *name)
{
    entry->key_size = (uint16_t)name->key_size;
    if (!entry_key_is_apart(entry)) {
        if (name->key_size)
            memcpy(entry->key.bytes, name->key, name->key_size);
        return 0;
    }
    pool_off at;
    TRY(alloc_object(graph->store->alloc, tx, name->key_size, SPACE_EDGES, SNODE(0), &at));
    entry->key.apart.at = at.v;
    entry->key.apart.checksum = key_checksum(tx->pool, name->key, name->key_size);
    return tx_store_bytes(tx, at, name->key, name->key_size);
}

static int entry_free_key(struct graph *graph, struct tx *tx, const struct edge_entry *entry)
{
    struct alloc *alloc = graph->store->alloc;
    pool_off at = OFF(entry->key.apart.at);
    if (tx_is_secret(tx))
        return alloc_wipe_object(alloc, tx, at, entry->key_size, node_owner(NODE(entry->source)));
    return alloc_free_object(alloc, tx, at, entry->key_size);
}

/* `search` has found no edge of this name. */
static int edge_insert(struct graph *graph, struct tx *tx, struct search *search,
                       const struct edge_name *name, node_id target)
{
    struct end ends[2];
    TRY(ends_admit(graph, tx, name->source, target, ends));
    uint64_t *number = &search->path.position.words[2];
    if (name->form == EDGE_KEYED) {
        /* Ties share a bucket, which holds fewer than 64. */
        *number |= (uint64_t)__builtin_ctzll(~search->ties);
    }
    struct edge_entry entry = {
        .type = name->type,
        .source = name->source.v,
        .target = target.v,
        .number = *number,
        .form = (uint8_t)name->form,
    };
    if (name->form == EDGE_KEYED)
        TRY(entry_set_key(graph, tx, &entry, name));
    TRY(edge_table_insert(graph, tx, &search->path, &entry));
    if (target.v == name->source.v)
        return end_count(tx, &ends[0], 1, 1);
    TRY(end_count(tx, &ends[0], 1, 0));
    return end_count(tx, &ends[1], 0, 1);
}

static int edge_add(struct graph *graph, struct tx *tx, const struct edge_name *name,
                    node_id target)
{
    struct search search;
    int result = edge_find(graph, tx, name, true, &search);
    if (result == -ENOENT)
        return edge_insert(graph, tx, &search, name, target);
    return result == 0 ? -EEXIST : result;
}

static int edge_remove(struct graph *graph, struct tx *tx, const struct edge_name *name,
                       node_id *old)
{
    struct search search;
    TRY(edge_find(graph, tx, name, true, &search));
    if (old)
        *old = NODE(search.entry.target);
    TRY(end_uncount(graph, tx, &search, true));
    TRY(end_uncount(graph, tx, &search, false));
    if (entry_key_is_apart(&search.entry))
        TRY(entry_free_key(graph, tx, &search.entry));
    TRY(bucket_vacate(tx, search.path.bucket, search.index, &search.entry));
    return edge_table_remove(graph, tx, &search.path, search.index);
}

int edge_create(struct graph *graph, struct tx *tx, const struct edge_name *name, node_id target)
{
    return name->form >= EDGE_LINK ? -EINVAL : edge_add(graph, tx, name, target);
}

int edge_delete(struct graph *graph, struct tx *tx, const struct edge_name *name, node_id *old)
{
    return name->form >= EDGE_LINK ? -EINVAL : edge_remove(graph, tx, name, old);
}

int edge_set(struct graph *graph, struct tx *tx, const struct edge_name *name, node_id target,
             node_id *old)
{
    if (name->form >= EDGE_LINK)
        return -EINVAL;
    struct search search;
    int result = edge_find(graph, tx, name, true, &search);
    if (old)
        *old = NODE(result == 0 ? search.entry.target : 0);
    if (result == -ENOENT)
        return edge_insert(graph, tx, &search, name, target);
    if (result < 0 || search.entry.target == target.v)
        return result;

    struct end ends[2];
    TRY(ends_admit(graph, tx, name->source, target, ends));
    TRY(end_count(tx, &ends[1], 0, 1));
    TRY(end_uncount(graph, tx, &search, false));
    search.entry.target = target.v;
    return tx_store(tx, bucket_entry_at(search.path.bucket, search.index), &search.entry,
                    sizeof(search.entry));
}

/* ---- Links ---- */

static struct edge_name link_half(node_id from, uint32_t type, enum edge_form form, node_id to)
{
    return (struct edge_name){.source = from, .type = type, .form = form, .number = to.v};
}

int link_create(struct graph *graph, struct tx *tx, node_id source, uint32_t type, node_id target)
{
    struct edge_name forth = link_half(source, type, EDGE_LINK, target);
    struct edge_name back = link_half(target, type, EDGE_BACKLINK, source);
    struct end ends[2];
    TRY(ends_admit(graph, tx, target, source, ends));
    TRY(edge_add(graph, tx, &forth, target));
    int result = edge_add(graph, tx, &back, source);
    return result == -EEXIST ? tx_damage(tx, node_offset(target), "link", "half of it is missing")
                             : result;
}

int link_delete(struct graph *graph, struct tx *tx, node_id source, uint32_t type, node_id target)
{
    struct edge_name forth = link_half(source, type, EDGE_LINK, target);
    struct edge_name back = link_half(target, type, EDGE_BACKLINK, source);
    TRY(edge_remove(graph, tx, &forth, NULL));
    int result = edge_remove(graph, tx, &back, NULL);
    return result == -ENOENT ? tx_damage(tx, node_offset(target), "link", "half of it is missing")
                             : result;
}

/* ---- Deleting whatever comes first ---- */

struct first_edge {
    struct edge edge;
    uint8_t key[EDGE_KEY_MAX];
};

static int keep_first(void *context, const struct edge *edge)
{
    struct first_edge *first = context;
    first->edge = *edge;
    memcpy(first->key, edge->key, edge->key_size);
    return 1;
}

int edge_delete_first(struct graph *graph, struct tx *tx, node_id source, uint32_t type,
                      node_id *old)
{
    struct first_edge first;
    struct position position = position_of(graph, source.v, 0, 0, 0);
    TRY(tx_lock(tx, KEY_EDGES, position_shard(&position)));
    int found = edge_list(graph, tx, &(struct edge_range){.source = source, .type = type},
                          keep_first, &first);
    if (found <= 0)
        return found < 0 ? found : -ENOENT;
    const struct edge *edge = &first.edge;
    *old = edge->target;
    if (edge->form == EDGE_LINK)
        return link_delete(graph, tx, source, edge->type, edge->target);
    if (edge->form == EDGE_BACKLINK)
        return link_delete(graph, tx, edge->target, edge->type, source);
    struct edge_name name = {source,       edge->type, edge->form,
                             edge->number, first.key,  edge->key_size};
    return edge_remove(graph, tx, &name, NULL);
}
