/* Changing the edge table: inserts that split buckets and grow directories, removals that undo it.
 */
#include "edge_table.h"

#define SLOTS_MAX (1U << DIRECTORY_DEPTH_MAX)
/* Each round of an insert settles one bit of the position or more, unless the table is damaged. */
#define INSERT_ROUNDS_MAX (2 * POSITION_BITS)

/* Neighbouring slots of one directory, or with `directory` 0 a shard's root. */
struct span {
    uint64_t directory;
    pool_off base; /* of the directory's first slot */
    unsigned first, count;
};

/* The one slot through which the path passes below its first `level` directories. */
static struct span path_slot(const struct graph *graph, const struct path *path, unsigned level)
{
    if (level == 0)
        return (struct span){0, shard_root_at(graph, position_shard(&path->position)), 0, 1};
    uint64_t directory = path->directories[level - 1];
    return (struct span){directory, directory_slot_at(directory, 0),
                         directory_index(directory, &path->position), 1};
}

static int span_load(struct tx *tx, const struct span *span, unsigned index, uint64_t *slot)
{
    return edge_slot_load(tx, span->directory, off_add(span->base, index * sizeof(uint64_t)), slot);
}

static int span_set(struct tx *tx, struct span span, uint64_t slot)
{
    for (unsigned i = span.first; i < span.first + span.count; i++)
        TRY(tx_store_word(tx, off_add(span.base, i * sizeof(uint64_t)), slot));
    return 0;
}

static bool span_has_buddy(const struct span *span)
{
    return span->count < 1U << slot_depth(span->directory);
}

/* 1 if all slots of the span's buddy hold one value, which is then in `slot`. */
static int span_buddy(struct tx *tx, const struct span *span, uint64_t *slot)
{
    unsigned first = span->first ^ span->count;
    TRY(span_load(tx, span, first, slot));
    for (unsigned i = 1; i < span->count; i++) {
        uint64_t other;
        TRY(span_load(tx, span, first + i, &other));
        if (other != *slot)
            return 0;
    }
    return 1;
}

/* The widest aligned span around the path's last slot in which all slots are like it. */
static int leaf_span(struct graph *graph, struct tx *tx, const struct path *path, struct span *span)
{
    for (*span = path_slot(graph, path, path->length); span_has_buddy(span); span->count *= 2) {
        uint64_t slot;
        int alike = span_buddy(tx, span, &slot);
        TRY(alike);
        if (!alike || slot != slot_encode(path->bucket, 0, 0))
            break;
        span->first &= ~span->count;
    }
    return 0;
}

/* ---- Directories ---- */

/* A directory that is being put together. */
struct draft {
    struct position prefix; /* only the bytes before `byte` count */
    unsigned byte, depth;
    uint64_t slots[SLOTS_MAX];
};

/* Starts one that tells positions apart by `bit`. */
static void draft_begin(struct draft *draft, const struct position *prefix, unsigned bit)
{
    *draft = (struct draft){*prefix, bit / 8, MAX(DIRECTORY_DEPTH_MIN, bit % 8 + 1), {0}};
}

static void draft_place(struct draft *draft, const struct position *position, uint64_t slot)
{
    draft->slots[position_byte(position, draft->byte) >> (8 - draft->depth)] = slot;
}

static int draft_install(struct graph *graph, struct tx *tx, const struct draft *draft,
                         struct span parent)
{
    pool_off at;
    TRY(alloc_object(graph->store->alloc, tx, directory_size(draft->depth), SPACE_EDGES, SNODE(0),
                     &at));
    struct directory_head head = {.byte = (uint8_t)draft->byte, .depth = (uint8_t)draft->depth};
    for (unsigned i = 0; i < draft->byte; i++)
        head.prefix[i / 8] |= (uint64_t)position_byte(&draft->prefix, i) << (56 - 8 * (i % 8));
    TRY(tx_store(tx, at, &head, sizeof(head)));
    uint64_t directory = slot_encode(at, draft->byte, draft->depth);
    for (unsigned i = 0; i < 1U << draft->depth; i++)
        TRY(tx_store_word(tx, directory_slot_at(directory, i), draft->slots[i]));
    TRY(graph_count(tx, &graph->counters.directory_growths));
    return span_set(tx, parent, directory);
}

static int directory_free(struct graph *graph, struct tx *tx, uint64_t directory)
{
    return alloc_free_object(graph->store->alloc, tx, slot_target(directory),
                             directory_size(slot_depth(directory)));
}

/* Doubles the path's directory number `level` until it looks at `bit`, which is in its byte. */
static int directory_deepen(struct graph *graph, struct tx *tx, const struct path *path,
                            unsigned level, unsigned bit)
{
    uint64_t old = path->directories[level];
    struct draft draft;
    draft_begin(&draft, &path->position, bit);
    if (draft.byte != slot_byte(old) || draft.depth <= slot_depth(old))
        return tx_damage(tx, slot_target(old), EDGE_TABLE_NAME, "something below is misplaced");
    unsigned copies = 1U << (draft.depth - slot_depth(old));
    for (unsigned i = 0; i < 1U << slot_depth(old); i++) {
        uint64_t slot;
        TRY(edge_slot_load(tx, old, directory_slot_at(old, i), &slot));
        if (slot_depth(slot)) {
            struct position prefix;
            TRY(edge_directory_load(tx, slot, &prefix));
            draft_place(&draft, &prefix, slot);
        } else {
            for (unsigned copy = 0; copy < copies; copy++)
                draft.slots[i * copies + copy] = slot;
        }
    }
    TRY(directory_free(graph, tx, old));
    return draft_install(graph, tx, &draft, path_slot(graph, path, level));
}

/* Makes room above the first directory whose prefix the position lacks. 1 if there was one. */
static int part_from_prefixes(struct graph *graph, struct tx *tx, const struct path *path)
{
    unsigned known_bits = 0;
    for (unsigned level = 0; level < path->length; level++) {
        uint64_t directory = path->directories[level];
        unsigned prefix_bits = 8 * slot_byte(directory);
        if (known_bits < prefix_bits) {
            struct position prefix;
            TRY(edge_directory_load(tx, directory, &prefix));
            unsigned bit = position_difference(&prefix, &path->position);
            if (bit < round_up(known_bits, 8)) {
                TRY(directory_deepen(graph, tx, path, level - 1, bit));
                return 1;
            }
            if (bit < prefix_bits) {
                struct draft draft;
                draft_begin(&draft, &prefix, bit);
                draft_place(&draft, &prefix, directory);
                TRY(draft_install(graph, tx, &draft, path_slot(graph, path, level)));
                return 1;
            }
        }
        known_bits = prefix_bits + slot_depth(directory);
    }
    return 0;
}

/* Replaces the path's last directory by its child, if it has just one. */
static int directory_collapse(struct graph *graph, struct tx *tx, const struct path *path)
{
    if (path->length == 0)
        return 0;
    uint64_t directory = path->directories[path->length - 1];
    uint64_t child = 0;
    for (unsigned i = 0; i < 1U << slot_depth(directory); i++) {
        uint64_t slot;
        TRY(edge_slot_load(tx, directory, directory_slot_at(directory, i), &slot));
        if (slot && child && slot != child)
            return 0;
        child = slot ? slot : child;
    }
    TRY(directory_free(graph, tx, directory));
    return span_set(tx, path_slot(graph, path, path->length - 1), child);
}

/* ---- Buckets ---- */

/* The bucket has room. The caller stores its head. */
static int bucket_place(struct graph *graph, struct tx *tx, pool_off bucket,
                        struct bucket_head *head, struct edge_entry *entry)
{
    struct position position = entry_position(graph, entry);
    struct entry_hint hint = entry_hint(&position, entry->form);
    unsigned index = hint.home;
    while (head->prints[index])
        index = index + 1 < BUCKET_ENTRIES ? index + 1 : 0;
    head->prints[index] = hint.print;
    return tx_store(tx, bucket_entry_at(bucket, index), entry, sizeof(*entry));
}

/* For an entry that moves. It may be anyone's, since a bucket is shared by many sources. */
static int bucket_leave(struct graph *graph, struct tx *tx, pool_off bucket, unsigned index,
                        const struct edge_entry *entry)
{
    int wary = entry->form == EDGE_KEYED ? graph_may_meet_secrets(tx) : 0;
    TRY(wary);
    if (wary)
        TRY(snode_heed(graph, tx, node_owner(NODE(entry->source))));
    return bucket_vacate(tx, bucket, index, entry);
}

static int bucket_allocate(struct graph *graph, struct tx *tx, struct span span, pool_off *bucket)
{
    TRY(alloc_object(graph->store->alloc, tx, POOL_PAGE, SPACE_EDGES, SNODE(0), bucket));
    return span_set(tx, span, slot_encode(*bucket, 0, 0));
}

/* A full bucket's entries, and the first bit in which they and the newcomer are not all alike. */
struct split {
    struct edge_entry entries[BUCKET_ENTRIES];
    struct position positions[BUCKET_ENTRIES];
    unsigned bit;
};

static int split_survey(struct graph *graph, struct tx *tx, const struct path *path,
                        struct split *split)
{
    split->bit = POSITION_BITS;
    for (unsigned i = 0; i < BUCKET_ENTRIES; i++)
        __builtin_prefetch(tx->pool->meta + bucket_entry_at(path->bucket, i).v);
    for (unsigned i = 0; i < BUCKET_ENTRIES; i++) {
        if (path->head.prints[i] == 0)
            continue;
        TRY(edge_entry_load(tx, path->bucket, i, &split->entries[i]));
        split->positions[i] = entry_position(graph, &split->entries[i]);
        split->bit = MIN(split->bit, position_difference(&split->positions[i], &path->position));
    }
    if (split->bit == POSITION_BITS)
        return tx_damage(tx, path->bucket, "edge bucket", "its edges share a position");
    return 0;
}

/* Gives those entries a bucket of their own that are on the newcomer's side of the bit. */
static int split_entries(struct graph *graph, struct tx *tx, struct path *path, struct split *split,
                         struct span side)
{
    pool_off bucket;
    struct bucket_head head = {0};
    TRY(bucket_allocate(graph, tx, side, &bucket));
    for (unsigned i = 0; i < BUCKET_ENTRIES; i++) {
        if (path->head.prints[i] && position_bit(&split->positions[i], split->bit) ==
                                        position_bit(&path->position, split->bit)) {
            TRY(bucket_place(graph, tx, bucket, &head, &split->entries[i]));
            TRY(bucket_leave(graph, tx, path->bucket, i, &split->entries[i]));
            path->head.prints[i] = 0;
        }
    }
    TRY(tx_store(tx, path->bucket, &path->head, sizeof(path->head)));
    TRY(tx_store(tx, bucket, &head, sizeof(head)));
    return graph_count(tx, &graph->counters.bucket_splits);
}

/* Takes one step towards room in the path's bucket. Returns 1 if it must not be split. */
static int bucket_split(struct graph *graph, struct tx *tx, struct path *path, unsigned form)
{
    struct split split;
    TRY(split_survey(graph, tx, path, &split));
    /* A look-up by key does not know the last byte, so ties stay together. */
    if (form == EDGE_KEYED && split.bit >= POSITION_BITS - 8)
        return 1;

    struct span span;
    TRY(leaf_span(graph, tx, path, &span));
    uint64_t slot = slot_encode(path->bucket, 0, 0);
    if (span.directory == 0 || split.bit / 8 > slot_byte(span.directory)) {
        struct draft draft;
        draft_begin(&draft, &path->position, split.bit);
        for (unsigned i = 0; i < 1U << draft.depth; i++)
            draft.slots[i] = slot;
        TRY(span_set(tx, span, 0));
        return draft_install(graph, tx, &draft, path_slot(graph, path, path->length));
    }
    unsigned depth = slot_depth(span.directory);
    if (split.bit / 8 < slot_byte(span.directory) || split.bit % 8 >= depth)
        return directory_deepen(graph, tx, path, path->length - 1, split.bit);

    struct span side = path_slot(graph, path, path->length);
    side.count = 1U << (depth - 1 - split.bit % 8);
    side.first &= ~(side.count - 1);
    if (2 * side.count > span.count)
        return tx_damage(tx, path->bucket, "edge bucket", "an edge is misplaced");
    if (2 * side.count < span.count) {
        struct span other = {side.directory, side.base, side.first ^ side.count, side.count};
        TRY(span_set(tx, span, 0));
        TRY(span_set(tx, other, slot));
    }
    return split_entries(graph, tx, path, &split, side);
}

/* Returns 1 if the table was reshaped, and 0 once the path's bucket has room. */
static int make_room(struct graph *graph, struct tx *tx, struct path *path, unsigned form)
{
    int parted = part_from_prefixes(graph, tx, path);
    if (parted != 0)
        return parted;
    if (path->bucket.v == 0) {
        struct span span;
        TRY(leaf_span(graph, tx, path, &span));
        path->head = (struct bucket_head){0};
        return bucket_allocate(graph, tx, span, &path->bucket);
    }
    unsigned count = bucket_count(&path->head);
    if (count == 0 || count < graph->bucket_limit)
        return 0;
    int refused = bucket_split(graph, tx, path, form);
    TRY(refused);
    if (refused)
        return count < BUCKET_ENTRIES ? 0 : -ENOSPC;
    return 1;
}

int edge_table_insert(struct graph *graph, struct tx *tx, struct path *path,
                      struct edge_entry *entry)
{
    for (unsigned round = 0; round < INSERT_ROUNDS_MAX; round++) {
        int reshaped = make_room(graph, tx, path, entry->form);
        TRY(reshaped);
        if (!reshaped) {
            TRY(bucket_place(graph, tx, path->bucket, &path->head, entry));
            return tx_store(tx, path->bucket, &path->head, sizeof(path->head));
        }
        TRY(edge_path_find(graph, tx, path, 0));
    }
    return tx_damage(tx, path->bucket, EDGE_TABLE_NAME, "splitting makes no room");
}

/* Moves the bucket's entries to its buddy, if both together are at most half full. 1 if it did. */
static int bucket_merge(struct graph *graph, struct tx *tx, const struct path *path,
                        const struct span *span, uint64_t *buddy)
{
    int whole = span_has_buddy(span) ? span_buddy(tx, span, buddy) : 0;
    if (whole <= 0 || *buddy == 0 || slot_depth(*buddy))
        return MIN(whole, 0);
    struct bucket_head head;
    TRY(tx_load(tx, slot_target(*buddy), &head, sizeof(head), "edge bucket"));
    if (bucket_count(&head) + bucket_count(&path->head) > graph->bucket_limit / 2)
        return 0;
    for (unsigned i = 0; i < BUCKET_ENTRIES; i++) {
        if (path->head.prints[i] == 0)
            continue;
        struct edge_entry entry;
        TRY(edge_entry_load(tx, path->bucket, i, &entry));
        TRY(bucket_place(graph, tx, slot_target(*buddy), &head, &entry));
        TRY(bucket_leave(graph, tx, path->bucket, i, &entry));
    }
    TRY(tx_store(tx, slot_target(*buddy), &head, sizeof(head)));
    TRY(graph_count(tx, &graph->counters.bucket_merges));
    return 1;
}

int edge_table_remove(struct graph *graph, struct tx *tx, struct path *path, unsigned index)
{
    path->head.prints[index] = 0;
    unsigned count = bucket_count(&path->head);
    if (count <= divide_up(graph->bucket_limit, 6)) {
        struct span span;
        uint64_t heir = 0;
        TRY(leaf_span(graph, tx, path, &span));
        int emptied = count == 0 ? 1 : bucket_merge(graph, tx, path, &span, &heir);
        TRY(emptied);
        if (emptied) {
            TRY(alloc_free_object(graph->store->alloc, tx, path->bucket, POOL_PAGE));
            TRY(span_set(tx, span, heir));
            return directory_collapse(graph, tx, path);
        }
    }
    return tx_store(tx, path->bucket, &path->head, sizeof(path->head));
}
