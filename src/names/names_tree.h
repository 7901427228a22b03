/* The tree that areas hold: where a directory is, its entries, and moving them. */
#ifndef ADAPT_NAMES_TREE_H
#define ADAPT_NAMES_TREE_H

#include "names_area.h"

/*
 * A slot with a copy of what it holds. A directory's "home" is the spot from which its entries
 * hang: a head or an inner slot. Any move in the area outdates a spot.
 */
struct spot {
    struct area area;
    slot_no slot;
    struct slot record;
};

static inline snode_id spot_inode(const struct spot *spot)
{
    return SNODE(spot->record.inode);
}

static inline struct names_entry slot_entry(const struct slot *record)
{
    return (struct names_entry){SNODE(record->inode), record->type};
}

static inline int spot_load(const struct area *area, slot_no slot, struct spot *out)
{
    out->area = *area;
    out->slot = slot;
    return slot_load(area, slot, &out->record);
}

static inline uint64_t spot_place(const struct spot *spot)
{
    return (uint64_t)spot->area.id.v << SLOT_BITS | spot->slot;
}

/* Who is certain to pass both. */
static inline names_gate gate_combine(names_gate first, names_gate second)
{
    if (first.v == GATE_OPEN.v)
        return second;
    return second.v == GATE_OPEN.v || second.v == first.v ? first : GATE_UNKNOWN;
}

/*
 * ---- home.c ----
 * A directory's place and gate words are guarded by the key of its home's area, or once it is
 * spread by its map key. Its parent and cookie words are guarded by the area that has its entry.
 */

/* Areas are page numbers, so a map's key can share their space above 32 bits. */
static inline uint64_t map_key(snode_id directory)
{
    return (uint64_t)1 << 32 | directory.v;
}

int directory_words(struct names *names, struct tx *tx, snode_id directory,
                    pool_off *at) MUST_CHECK;
int directory_load(struct names *names, struct tx *tx, snode_id directory, enum directory_word word,
                   uint64_t *value) MUST_CHECK;
int directory_store(const struct area *area, snode_id directory, enum directory_word word,
                    uint64_t value) MUST_CHECK;
int directory_gate(const struct area *area, snode_id directory, names_gate *out) MUST_CHECK;

/* The home of the entries with this cookie. -ENOENT if the directory has been removed. */
int home_open(struct names *names, struct tx *tx, snode_id directory, uint64_t cookie,
              struct spot *out) MUST_CHECK;
/* The same, for a caller that has the offset of the directory's words. */
int home_open_at(struct names *names, struct tx *tx, snode_id directory, pool_off words,
                 uint64_t cookie, struct spot *out) MUST_CHECK;
int home_lock_map(const struct spot *home) MUST_CHECK;
/* Makes the directory's place word or shard map lead to this home, for all of its cookies. */
int home_publish(const struct spot *home) MUST_CHECK;
/* The directory's own entry and its parent's home; -ENOENT for the top directory. */
int home_find_entry(struct names *names, struct tx *tx, snode_id directory, struct spot *parent,
                    struct spot *entry) MUST_CHECK;

static inline pool_off map_offset(uint64_t place)
{
    return OFF((place & ~PLACE_MAP) * POOL_LINE);
}

/* The record of an unspread directory's head. */
struct slot head_record(const struct names *names, snode_id directory);
/* Makes and publishes an empty head: in `area`, or if that is NULL in a new one. */
int head_create(struct names *names, struct tx *tx, const struct area *area, struct slot record,
                struct spot *out) MUST_CHECK;
/* Frees a head that has no entries, and its area if nothing else is there. */
int head_release(const struct spot *head) MUST_CHECK;

/* ---- forecast.c ---- */

void forecast_learn(const struct spot *home);

/* ---- entry.c ---- */

/* An entry that is in no area. */
struct loose_entry {
    struct name name;
    uint64_t name_hash;
    uint64_t cookie;
    struct names_entry entry;
    enum slot_kind kind;
};

/* -ENOENT if the home has no such entry. */
int entry_find(const struct spot *home, struct name name, uint64_t hash,
               struct spot *out) MUST_CHECK;
/* The area must have room. An inner directory starts empty, and its place word is set. */
int entry_add(const struct spot *home, const struct loose_entry *loose,
              struct spot *out) MUST_CHECK;
/* Gives the number of entries that remain in the home. */
int entry_remove(const struct spot *home, const struct spot *entry) MUST_CHECK;
/* Stores a directory's entry as `kind`, with the text and gate that suit its parent. */
int entry_restate(const struct spot *home, struct spot *entry, enum slot_kind kind) MUST_CHECK;

/* The relative path's length for a directory with this name, below one whose own is `above`. */
static inline size_t path_length_below(size_t above, size_t name_length)
{
    return above + (above > 0) + name_length;
}

/* A head's own entries are exempt from the limit, or a long name would fit nowhere. */
static inline bool path_fits(const struct names *names, size_t above, size_t name_length)
{
    return above == 0 || path_length_below(above, name_length) <= names->options.path_max;
}

/* ---- secret.c ---- */

/* Makes the transaction secret if this entry, or a directory on its relative path, is marked. */
int secret_heed_path(const struct spot *entry) MUST_CHECK;

/* ---- directory.c ---- */

int item_fill(const struct area *area, const struct slot *record,
              struct names_item *item) MUST_CHECK;

/* ---- cargo.c: the one way in which entries change areas or paths ---- */

/* Descendants of a directory from one area, parents first. All zeros is an empty cargo. */
struct cargo {
    struct vec items;
    struct vec text;
    bool partial; /* some of the directory's entries stay behind */
};

/* The entries of `home` from this cookie on, with all that is below them but not below `heir`. */
int cargo_gather(struct cargo *cargo, const struct spot *home, uint64_t from_cookie,
                 slot_no heir) MUST_CHECK;
/* Takes what was gathered out of its area. The heir loses its entry but keeps its slot. */
int cargo_erase(const struct cargo *cargo, const struct spot *home) MUST_CHECK;
/* The slots that it needs below a path of this length, or UINT_MAX if a path would be too long. */
unsigned cargo_slots(struct cargo *cargo, const struct names *names, size_t path_length);
/* The area must have room. The heir becomes a border. */
int cargo_plant(struct cargo *cargo, const struct spot *home) MUST_CHECK;
void cargo_free(struct cargo *cargo);

/* Brings the gates of the inner directories below `home` up to date, and their paths if asked. */
int subtree_refresh(const struct spot *home, bool paths_too) MUST_CHECK;

/* ---- move.c. Those that may not apply give 1 if they moved something, and else 0. ---- */

/* Gives an inner directory an area of its own. */
int move_split(const struct spot *inner, enum names_move move) MUST_CHECK;
/* Moves the upper half of a head's cookies to a new area. */
int move_spread(const struct spot *head) MUST_CHECK;
/* Moves a head that shares its area into `target`, or if its ID is 0 a new one; counts entries. */
int move_head(const struct spot *head, struct area *target) MUST_CHECK;
/* Returns a head's entries to its parent or its twin shard, if that leaves `ceiling` slots used. */
int move_merge(const struct spot *head, unsigned ceiling) MUST_CHECK;
int move_inherit(const struct spot *heir, unsigned ceiling) MUST_CHECK;
/* After an entry has left a shard: frees shards that are empty, which needs no space. */
int move_tidy_shards(struct names *names, struct tx *tx, snode_id directory,
                     uint64_t cookie) MUST_CHECK;
/* Gives 1 and the shard that would make a whole with this one, or 0 if that is split further. */
int shard_twin(const struct spot *head, struct spot *twin) MUST_CHECK;

/* ---- room.c ---- */

/* A negative split: frees a good share of the slots of the area that this home is in. */
int room_make(const struct spot *home) MUST_CHECK;

#endif
