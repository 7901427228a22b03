/*
 * The edge table: an extendible hash over 192-bit positions.
 *
 * A position is a hash of the source, then the type and form, then the number, so the edges of one
 * source are neighbours. A directory doubles until it has used up one byte of the position, and
 * then directories for later bytes grow below it. Bytes in which nothing below a slot differs get
 * no directory, so a source with millions of edges is found as quickly as any other.
 *
 * Invariants
 *  E1. A bucket is never empty, and fills an aligned power of two of one directory's slots.
 *  E2. A directory fills one slot, is for a later byte than its parent, and has two children or
 * more. E3. All that is below a directory starts with its prefix. No two edges share a position.
 */
#ifndef ADAPT_EDGE_TABLE_H
#define ADAPT_EDGE_TABLE_H

#include "graph_private.h"

#define EDGE_TABLE_NAME "edge table"

/* ---- Positions ---- */

struct position {
    uint64_t words[POSITION_WORDS];
};

#define POSITION_BITS (8 * POSITION_BYTES)

static inline struct position position_of(const struct graph *graph, uint64_t source, uint32_t type,
                                          unsigned form, uint64_t number)
{
    return (struct position){
        {hash_mix(source ^ graph->seed), (uint64_t)type << 32 | (uint64_t)form << 24, number}};
}

static inline struct position entry_position(const struct graph *graph,
                                             const struct edge_entry *entry)
{
    return position_of(graph, entry->source, entry->type, entry->form, entry->number);
}

static inline unsigned position_shard(const struct position *position)
{
    return (unsigned)(position->words[0] % EDGE_SHARDS);
}

static inline unsigned position_byte(const struct position *position, unsigned byte)
{
    return (uint8_t)(position->words[byte / 8] >> (56 - 8 * (byte % 8)));
}

/* The first bit in which two positions differ, or POSITION_BITS. */
static inline unsigned position_difference(const struct position *a, const struct position *b)
{
    for (unsigned i = 0; i < POSITION_WORDS; i++)
        if (a->words[i] != b->words[i])
            return 64 * i + (unsigned)__builtin_clzll(a->words[i] ^ b->words[i]);
    return POSITION_BITS;
}

static inline bool position_bit(const struct position *position, unsigned bit)
{
    return position->words[bit / 64] >> (63 - bit % 64) & 1;
}

/* Orders two positions by their first `bytes`. */
static inline int position_compare(const struct position *a, const struct position *b,
                                   unsigned bytes)
{
    unsigned bit = position_difference(a, b);
    if (bit >= 8 * bytes)
        return 0;
    return position_bit(a, bit) ? 1 : -1;
}

/* An entry's fingerprint, and where in a bucket it goes if there is room. Ties share both. */
struct entry_hint {
    uint8_t print;
    uint8_t home;
};

static inline struct entry_hint entry_hint(const struct position *position, unsigned form)
{
    uint64_t number = position->words[2] & (form == EDGE_KEYED ? ~EDGE_TIE_MASK : UINT64_MAX);
    uint64_t hash = hash_mix(position->words[0] + position->words[1] + number);
    return (struct entry_hint){(uint8_t)(1 + ((hash & UINT32_MAX) * 255 >> 32)),
                               (uint8_t)((hash >> 32) * BUCKET_ENTRIES >> 32)};
}

/* ---- Slots and directories ---- */

static inline uint64_t slot_encode(pool_off at, unsigned byte, unsigned depth)
{
    return at.v / POOL_LINE << SLOT_OFFSET_SHIFT | byte << SLOT_BYTE_SHIFT | depth;
}

static inline pool_off slot_target(uint64_t slot)
{
    return OFF((slot >> SLOT_OFFSET_SHIFT) * POOL_LINE);
}

static inline unsigned slot_byte(uint64_t slot)
{
    return slot >> SLOT_BYTE_SHIFT & 31;
}

/* 0 for a bucket and for an empty slot. */
static inline unsigned slot_depth(uint64_t slot)
{
    return slot & 15;
}

static inline uint64_t directory_size(unsigned depth)
{
    return sizeof(struct directory_head) + (sizeof(uint64_t) << depth);
}

/* In these, a directory is named by the slot value that leads to it. */
static inline unsigned directory_index(uint64_t directory, const struct position *position)
{
    return position_byte(position, slot_byte(directory)) >> (8 - slot_depth(directory));
}

static inline pool_off directory_slot_at(uint64_t directory, unsigned index)
{
    return off_add(slot_target(directory),
                   sizeof(struct directory_head) + index * sizeof(uint64_t));
}

static inline pool_off shard_root_at(const struct graph *graph, unsigned shard)
{
    return off_add(graph->roots, (SNODE_TOP_WORDS + shard) * sizeof(uint64_t));
}

static inline pool_off bucket_entry_at(pool_off bucket, unsigned index)
{
    return off_add(bucket, sizeof(struct bucket_head) + index * sizeof(struct edge_entry));
}

static inline struct position directory_prefix(const struct directory_head *head)
{
    return (struct position){{head->prefix[0], head->prefix[1], head->prefix[2]}};
}

/* Verifiers, which return what is wrong or NULL. `parent` is 0 for a shard's root. */
const char *edge_slot_fault(const struct pool *pool, uint64_t parent, uint64_t slot);
const char *edge_directory_fault(uint64_t directory, const struct directory_head *head);
const char *edge_entry_fault(const struct pool *pool, const struct edge_entry *entry);

/* Whether `position` belongs in this slot of the directory with this prefix. */
static inline bool directory_routes(uint64_t directory, const struct position *prefix,
                                    unsigned index, const struct position *position)
{
    return position_compare(prefix, position, slot_byte(directory)) == 0 &&
           directory_index(directory, position) == index;
}

int edge_slot_load(struct tx *tx, uint64_t parent, pool_off at, uint64_t *slot) MUST_CHECK;
int edge_directory_load(struct tx *tx, uint64_t directory, struct position *prefix) MUST_CHECK;
int edge_entry_load(struct tx *tx, pool_off bucket, unsigned index,
                    struct edge_entry *entry) MUST_CHECK;

/* ---- The way to a position ---- */

struct path {
    struct position position;
    unsigned length; /* the directories crossed */
    uint64_t directories[POSITION_BYTES];
    pool_off bucket; /* 0 if the slot is empty */
    struct bucket_head head;
};

/* The caller holds the shard's key. Prefixes are not compared: a wrong bucket just has no match. */
int edge_path_find(struct graph *graph, struct tx *tx, struct path *path, unsigned home) MUST_CHECK;

unsigned bucket_count(const struct bucket_head *head);

/* Wipes the place that an entry leaves, if it has a key and the transaction is secret. */
static inline int bucket_vacate(struct tx *tx, pool_off bucket, unsigned index,
                                const struct edge_entry *entry)
{
    if (!tx_is_secret(tx) || entry->form != EDGE_KEYED)
        return 0;
    return tx_wipe(tx, bucket_entry_at(bucket, index), sizeof(*entry));
}

/* `path` has been found for the entry's position, which is free. Both leave it outdated. */
int edge_table_insert(struct graph *graph, struct tx *tx, struct path *path,
                      struct edge_entry *entry) MUST_CHECK;
int edge_table_remove(struct graph *graph, struct tx *tx, struct path *path,
                      unsigned index) MUST_CHECK;

/* ---- Keys ---- */

static inline uint64_t key_number(const struct graph *graph, const void *key, size_t size)
{
    return hash_bytes(key, size, graph->seed) & graph->key_mask;
}

/* For a keyed edge, without its tie. */
static inline struct position name_position(const struct graph *graph, const struct edge_name *name)
{
    uint64_t number = name->form == EDGE_PLAIN ? 0 : name->number;
    if (name->form == EDGE_KEYED)
        number = key_number(graph, name->key, name->key_size);
    return position_of(graph, name->source.v, name->type, name->form, number);
}

static inline uint64_t key_checksum(const struct pool *pool, const void *key, size_t size)
{
    return hash_bytes(key, size, ~pool->super.seed);
}

static inline bool entry_key_is_apart(const struct edge_entry *entry)
{
    return entry->key_size > EDGE_INLINE_KEY_MAX;
}

/* Gives the entry as an edge, whose key lies in the entry or in `buffer`. */
int entry_edge(struct tx *tx, const struct edge_entry *entry, uint8_t buffer[static EDGE_KEY_MAX],
               struct edge *edge) MUST_CHECK;

/* ---- Walking an idle table (check_edges.c) ---- */

struct edge_table_walk {
    struct graph *graph;
    struct report *report;
    struct audit *audit; /* may be NULL, as may `visit` */
    edge_visitor *visit;
    void *context;
    struct graph_shape shape;
};

int edge_table_walk(struct edge_table_walk *walk) MUST_CHECK;

#endif
