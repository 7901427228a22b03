/* Walking the edge table of an idle pool, verifying E1 to E3 and going on past damage. */
#include <inttypes.h>

#include "edge_table.h"

/* Where a bucket or a directory hangs. */
struct perch {
    unsigned shard;
    unsigned level;
    uint64_t directory; /* 0 at a shard's root */
    struct position prefix;
    unsigned first, count;
};

static void complain(struct edge_table_walk *walk, pool_off at, const char *fault)
{
    report_problem(walk->report, "edge table at %#" PRIx64 ": %s", at.v, fault);
}

static void claim(struct edge_table_walk *walk, pool_off at, uint64_t size)
{
    walk->shape.bytes += alloc_capacity(size);
    if (walk->audit)
        audit_object(walk->audit, at, size, SPACE_EDGES, SNODE(0));
}

static bool perch_holds(const struct perch *perch, const struct position *position)
{
    if (perch->directory == 0)
        return true;
    unsigned index = directory_index(perch->directory, position);
    return index - perch->first < perch->count &&
           directory_routes(perch->directory, &perch->prefix, index, position);
}

static const char *placement_fault(const struct perch *perch, const struct position *position,
                                   const struct edge_entry *entry, uint8_t print)
{
    if (position_shard(position) != perch->shard || !perch_holds(perch, position))
        return "an edge is in the wrong bucket";
    if (entry_hint(position, entry->form).print != print)
        return "an edge has the wrong fingerprint";
    return NULL;
}

static int walk_entry(struct edge_table_walk *walk, pool_off at, const struct edge_entry *entry)
{
    struct graph *graph = walk->graph;
    uint8_t key[EDGE_KEY_MAX];
    struct edge edge;
    if (entry_key_is_apart(entry))
        claim(walk, OFF(entry->key.apart.at), entry->key_size);
    if (TX_READ(graph->store->journal, tx, entry_edge(tx, entry, key, &edge)) < 0) {
        complain(walk, at, "an edge's key has the wrong checksum");
        return 0;
    }
    if (edge.form == EDGE_KEYED &&
        key_number(graph, edge.key, edge.key_size) != (edge.number & ~EDGE_TIE_MASK))
        complain(walk, at, "an edge's number is not its key's hash");
    walk->shape.edges++;
    return walk->visit ? walk->visit(walk->context, &edge) : 0;
}

struct bucket_copy {
    struct edge_entry entries[BUCKET_ENTRIES];
    struct position positions[BUCKET_ENTRIES];
    uint8_t order[BUCKET_ENTRIES];
    unsigned count;
};

/* Puts a sound entry in its place in the order, or says what is wrong with it. */
static const char *copy_entry(struct edge_table_walk *walk, const struct perch *perch, pool_off at,
                              uint8_t print, unsigned index, struct bucket_copy *copy)
{
    struct edge_entry *entry = &copy->entries[index];
    struct position *position = &copy->positions[index];
    if (!idle_unit(walk->graph, at, entry, sizeof(*entry)))
        return "an edge has the wrong checksum";
    *position = entry_position(walk->graph, entry);
    const char *fault = edge_entry_fault(walk->graph->pool, entry);
    if (fault || (fault = placement_fault(perch, position, entry, print)))
        return fault;

    unsigned place = copy->count;
    for (; place > 0; place--) {
        int order =
            position_compare(position, &copy->positions[copy->order[place - 1]], POSITION_BYTES);
        if (order == 0)
            return "two edges share a position";
        if (order > 0)
            break;
    }
    memmove(&copy->order[place + 1], &copy->order[place], copy->count++ - place);
    copy->order[place] = (uint8_t)index;
    return NULL;
}

static int walk_bucket(struct edge_table_walk *walk, const struct perch *perch, pool_off bucket)
{
    claim(walk, bucket, POOL_PAGE);
    walk->shape.buckets++;
    walk->shape.depth = MAX(walk->shape.depth, perch->level);
    if (perch->count & (perch->count - 1) || perch->first % perch->count)
        complain(walk, bucket, "a bucket's slots are not an aligned power of two");
    struct bucket_head head;
    if (!idle_unit(walk->graph, bucket, &head, sizeof(head))) {
        complain(walk, bucket, "a bucket has the wrong checksum");
        return 0;
    }
    if (bucket_count(&head) == 0)
        complain(walk, bucket, "a bucket is empty");

    struct bucket_copy copy;
    copy.count = 0;
    for (unsigned i = 0; i < BUCKET_ENTRIES; i++) {
        pool_off at = bucket_entry_at(bucket, i);
        const char *fault =
            head.prints[i] ? copy_entry(walk, perch, at, head.prints[i], i, &copy) : NULL;
        if (fault)
            complain(walk, at, fault);
    }
    int result = 0;
    for (unsigned i = 0; i < copy.count && result == 0; i++)
        result =
            walk_entry(walk, bucket_entry_at(bucket, copy.order[i]), &copy.entries[copy.order[i]]);
    return result;
}

/* A damaged slot reads as an empty one. */
static uint64_t read_slot(struct edge_table_walk *walk, uint64_t parent, pool_off at)
{
    uint64_t slot;
    const char *fault = idle_word(walk->graph, at, &slot)
                            ? edge_slot_fault(walk->graph->pool, parent, slot)
                            : "a slot has the wrong check bits";
    if (fault)
        complain(walk, at, fault);
    return fault ? 0 : slot;
}

static const char *read_directory(struct edge_table_walk *walk, const struct perch *perch,
                                  uint64_t directory, struct position *prefix)
{
    struct directory_head head;
    if (!idle_unit(walk->graph, slot_target(directory), &head, sizeof(head)))
        return "a directory has the wrong checksum";
    *prefix = directory_prefix(&head);
    if (perch->count != 1 || !perch_holds(perch, prefix))
        return "a directory is misplaced";
    return edge_directory_fault(directory, &head);
}

/* The recursion ends because each directory is for a later byte than its parent. */
// NOLINTNEXTLINE(misc-no-recursion)
static int walk_slot(struct edge_table_walk *walk, const struct perch *perch, uint64_t slot)
{
    if (slot_depth(slot) == 0)
        return slot ? walk_bucket(walk, perch, slot_target(slot)) : 0;
    claim(walk, slot_target(slot), directory_size(slot_depth(slot)));
    walk->shape.directories++;
    struct perch inner = {.shard = perch->shard, .level = perch->level + 1, .directory = slot};
    const char *fault = read_directory(walk, perch, slot, &inner.prefix);
    if (fault) {
        complain(walk, slot_target(slot), fault);
        return 0;
    }

    uint64_t slots[1U << DIRECTORY_DEPTH_MAX];
    unsigned total = 1U << slot_depth(slot);
    for (unsigned i = 0; i < total; i++)
        slots[i] = read_slot(walk, slot, directory_slot_at(slot, i));
    unsigned children = 0;
    for (; inner.first < total; inner.first += inner.count) {
        uint64_t child = slots[inner.first];
        inner.count = 1;
        while (inner.first + inner.count < total && slots[inner.first + inner.count] == child)
            inner.count++;
        children += child != 0;
        int result = walk_slot(walk, &inner, child);
        if (result != 0)
            return result;
    }
    if (children < 2)
        complain(walk, slot_target(slot), "a directory has fewer than two children");
    return 0;
}

int edge_table_walk(struct edge_table_walk *walk)
{
    int result = 0;
    for (unsigned shard = 0; shard < EDGE_SHARDS && result == 0; shard++) {
        struct perch perch = {.shard = shard, .count = 1};
        result = walk_slot(walk, &perch, read_slot(walk, 0, shard_root_at(walk->graph, shard)));
    }
    return result;
}

int graph_walk_edges(struct graph *graph, struct report *report, edge_visitor *visit, void *context)
{
    return edge_table_walk(&(struct edge_table_walk){
        .graph = graph, .report = report, .visit = visit, .context = context});
}

int graph_shape(struct graph *graph, struct report *report, struct graph_shape *shape)
{
    struct edge_table_walk walk = {.graph = graph, .report = report};
    int result = edge_table_walk(&walk);
    *shape = walk.shape;
    return result;
}
