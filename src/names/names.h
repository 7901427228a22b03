/*
 * Names: directories and their entries, kept in AFND areas whose borders SANS moves. This layer
 * maps (directory, name) to an s-node and a file type. It knows no attributes and no link counts.
 *
 * An area holds a subtree, and keys each entry by its path from the subtree's top, the area's root.
 * So a whole path costs one probe per area crossed, and renaming a directory rewrites what lies
 * below it in that one area, or nothing if it is a root. A flat directory that outgrows an area is
 * spread over several by its entries' cookies.
 *
 * Invariants
 *  N1. Every directory but the top one has exactly one entry, and the entries form a tree.
 *  N2. An entry keeps its cookie for as long as it keeps its name, wherever it is moved.
 *  N3. A move is part of one transaction, and changes no answer that this layer gives.
 *  N4. Removing needs no space, and an area goes with its last slot.
 *  N5. A secret transaction wipes the slots that it vacates. One that moves the name of an s-node
 *      with SNODE_WIPE is made secret here; the caller has loaded those whose entries it names.
 *
 * Locking: calls that take a `struct tx` are transaction bodies. They take the KEY_AREA,
 * KEY_AREA_TABLE and KEY_RENAME keys that they need, and no other: the names part of a directory's
 * s-node is guarded by those, not by KEY_SNODE. The caller keeps each `directory` from being freed,
 * and has checked that it is one. Calls without a `struct tx` run outside transactions.
 */
#ifndef ADAPT_NAMES_H
#define ADAPT_NAMES_H

#include <dirent.h>
#include <string.h>

#include "alloc.h"

struct graph;
struct names;

#define NAMES_NAME_MAX 255
#define NAMES_AREA_SLOTS 4096

/* 1 to NAMES_NAME_MAX bytes without '/' or NUL, and neither "." nor "..". */
struct name {
    const char *bytes;
    size_t length;
};

#define NAME(string) ((struct name){(string), strlen(string)})

/* 0, -ENAMETOOLONG or -EINVAL. The calls below that add a name make this test themselves. */
int name_verify(struct name name) MUST_CHECK;

struct names_entry {
    snode_id inode;
    uint8_t type; /* DT_REG, DT_DIR and so on: IFTODT(mode) */
};

/*
 * Who is certain to have the right to search a directory: anyone, the user with this ID, or nobody
 * without a closer look. Whole-path look-up relies on it for the directories that it skips.
 */
typedef struct {
    uint32_t v;
} names_gate;

#define GATE_OPEN ((names_gate){UINT32_MAX})
#define GATE_UNKNOWN ((names_gate){UINT32_MAX - 1})

static inline names_gate names_gate_of(uint32_t mode, uint32_t uid, bool has_access_acl)
{
    if ((mode & 0111) == 0111 && !has_access_acl)
        return GATE_OPEN;
    return (mode & 0100) && uid < GATE_UNKNOWN.v ? (names_gate){uid} : GATE_UNKNOWN;
}

/* ---- Opening and closing ---- */

/* All zeros gives the defaults. */
struct names_options {
    bool sans_off; /* start no SANS thread: borders move only for lack of room, or on request */
    bool observer; /* another process owns the pool: keep no heat and start no thread */
    /* The benchmark's baseline: every new directory is keyed by itself. Implies `sans_off`. */
    bool multi_level;

    /* For tests. */
    unsigned area_slots;   /* split an area at this many slots, from 32 to NAMES_AREA_SLOTS */
    unsigned path_max;     /* start a new area where a relative path would be longer */
    unsigned half_life_ms; /* of heat */
    bool restless;         /* each SANS pass makes arbitrary moves, and passes never pause */
};

/* For a new pool. Then open it, and give the top directory its area with names_make_root. */
int names_format(struct store *store) MUST_CHECK;
/* Reads nothing from the pool. `options` may be NULL. */
int names_open(struct store *store, struct graph *graph, const struct names_options *options,
               struct names **out) MUST_CHECK;
/* Stops the thread and writes nothing, so it also goes before store_drop. Accepts NULL. */
void names_close(struct names *names);

int names_make_root(struct names *names, struct tx *tx, snode_id root, names_gate gate) MUST_CHECK;

/* ---- Entries. A directory that has been removed is empty, and adding to it gives -ENOENT. ---- */

/* A hint that the directory's s-node is about to be read, and then this name looked up in it. */
void names_expect(struct names *names, struct tx *tx, snode_id directory, struct name name);
/* -ENOENT if there is none. */
int names_lookup(struct names *names, struct tx *tx, snode_id directory, struct name name,
                 struct names_entry *out) MUST_CHECK;

/*
 * -EEXIST if the name is taken. An entry of type DT_DIR makes its s-node, which must be new, an
 * empty directory with that `gate`; other types ignore `gate`.
 */
int names_insert(struct names *names, struct tx *tx, snode_id directory, struct name name,
                 struct names_entry entry, names_gate gate) MUST_CHECK;

/* -ENOENT, or -ENOTEMPTY for a directory that has entries. `removed` may be NULL. */
int names_remove(struct names *names, struct tx *tx, snode_id directory, struct name name,
                 struct names_entry *removed) MUST_CHECK;

/*
 * Moves an entry, and removes the one at the new name if there is one, whatever its type. Gives
 * -ENOENT, -ENOTEMPTY, or -EINVAL if a directory would move below itself. Does nothing if both
 * names are the same entry; two links to one file are the caller's to notice.
 */
int names_rename(struct names *names, struct tx *tx, snode_id from_directory, struct name from,
                 snode_id to_directory, struct name to) MUST_CHECK;

/* Swaps two entries. -ENOENT or -EINVAL, likewise. */
int names_exchange(struct names *names, struct tx *tx, snode_id first_directory, struct name first,
                   snode_id second_directory, struct name second) MUST_CHECK;

/* ---- Directories ---- */

/* The top directory is its own parent. -ENOENT for a directory that has been removed. */
int names_parent(struct names *names, struct tx *tx, snode_id directory, snode_id *out) MUST_CHECK;

/* A directory's own name, with a NUL; empty for the top one. Gives the length, or -ENOENT. */
int names_name_of(struct names *names, struct tx *tx, snode_id directory,
                  char out[static NAMES_NAME_MAX + 1]) MUST_CHECK;

/* 1 or 0. */
int names_is_empty(struct names *names, struct tx *tx, snode_id directory) MUST_CHECK;

/* Call it whenever a directory's mode, owner or access ACL changes. Cheap if the gate stays. */
int names_set_gate(struct names *names, struct tx *tx, snode_id directory,
                   names_gate gate) MUST_CHECK;

struct names_item {
    uint64_t cookie; /* above 2 and below 2^48 */
    struct names_entry entry;
    uint8_t length;
    char name[NAMES_NAME_MAX + 1]; /* ends with a NUL */
};

/*
 * Gives the count of items filled in: the entries with the lowest cookies above `after`, in order.
 * The count may be short of `capacity` anywhere; only 0 means the end.
 */
int names_list(struct names *names, struct tx *tx, snode_id directory, uint64_t after,
               struct names_item *items, unsigned capacity) MUST_CHECK;

/* ---- Whole paths ---- */

struct names_reach {
    size_t length;            /* of the part of the path that was resolved, perhaps 0 */
    struct names_entry entry; /* what that part names */
    snode_id parent;          /* the directory that holds it; 0 if `length` is */
    names_gate gate;          /* who is certain to be allowed to search all that was searched */
    unsigned probes; /* of the pool; the DRAM index answers for most areas that are only crossed */
};

/*
 * Resolves as much of `path` below `directory` as exists, with one probe per area crossed. The path
 * is names with single slashes between them. It stops early at an entry that is no directory, or at
 * a directory that lacks the next name; `gate` then includes that directory's.
 */
int names_resolve(struct names *names, struct tx *tx, snode_id directory, const char *path,
                  size_t length, struct names_reach *out) MUST_CHECK;

/* ---- Moves ---- */

/* The values are part of the format. */
enum names_move {
    MOVE_POSITIVE_SPLIT = 1, /* a hot, large directory gets its own area */
    MOVE_NEGATIVE_SPLIT = 2, /* a full area gives up a directory, or half of a flat one */
    MOVE_MERGE = 3,          /* a cold, small area returns to its parent, or joins its twin */
    MOVE_INHERIT = 4,        /* a directory takes over the area of its root */
    MOVE_KINDS
};

const char *names_move_name(enum names_move move);

/* One SANS pass, whether or not the thread runs. Gives the number of moves made. */
int names_rebalance(struct names *names) MUST_CHECK;

/* Waits for a pass that is under way, and holds the next back: for a check of a pool in use. */
void names_pause(struct names *names);
void names_resume(struct names *names);

/*
 * Makes one move now, whatever the heat: `directory` is the one that leaves, returns or inherits. A
 * negative split of an area's root spreads it. Gives 1, or 0 if the move does not apply or fit.
 */
int names_move(struct names *names, enum names_move move, snode_id directory) MUST_CHECK;

/* Since the pool was opened, but for `areas`. */
struct names_counters {
    uint64_t areas;
    uint64_t positive_splits;
    uint64_t negative_splits;
    uint64_t merges;
    uint64_t inherits;
    uint64_t passes;
    uint64_t entries_moved;     /* by those four moves */
    uint64_t entries_rewritten; /* below directories that were renamed */
};
void names_counters(struct names *names, struct names_counters *out);

/* ---- For the inspector and the checker ---- */

/* The number of an area's first page. */
typedef struct {
    uint32_t v;
} area_id;

enum names_heat {
    HEAT_COLD = 1,
    HEAT_WARM = 2,
    HEAT_HOT = 3,
};

struct names_area {
    area_id id;
    snode_id root;
    area_id parent;       /* the area with the root's entry; 0 for the top directory's */
    unsigned shard_bits;  /* 0 unless the root is spread: this area then holds the entries */
    uint64_t shard;       /* whose cookies begin with these bits */
    unsigned slots;       /* in use, of NAMES_AREA_SLOTS */
    unsigned directories; /* entries that are, with those that are the roots of other areas */
    unsigned files;       /* all other entries */
    unsigned warm_slots;
    unsigned hot_slots;
    unsigned damaged_slots;
    unsigned pages;
    enum names_heat heat; /* of the root, as the state map has it */
    uint64_t reads;       /* recent ones in its directories, as DRAM has them */
    uint64_t writes;
};

/* Areas have indexes below this count. Freeing an area gives its index to the last one. */
int names_area_count(struct names *names, struct tx *tx, uint32_t *out) MUST_CHECK;
/* -ENOENT past the end, and -EIO for an area too damaged to describe. */
int names_area_at(struct names *names, struct tx *tx, uint32_t index,
                  struct names_area *out) MUST_CHECK;
/* The area that holds a directory's entries, or the first of them. */
int names_area_of(struct names *names, struct tx *tx, snode_id directory, area_id *out) MUST_CHECK;

struct names_past_move {
    int64_t time; /* seconds since 1970 */
    enum names_move move;
    snode_id directory;
    area_id from;
    area_id to;
    uint32_t entries;
};

/* The latest moves, which the pool remembers, newest first. Gives their count. */
#define NAMES_HISTORY 32
int names_history(struct names *names, struct tx *tx,
                  struct names_past_move out[static NAMES_HISTORY]) MUST_CHECK;

/* Runs outside any transaction. Returns 0 to go on, or a negative errno to stop. */
typedef int names_visit_fn(void *context, snode_id directory, const struct names_item *item);

/*
 * Visits every entry of an idle pool that can still be read, in no order and relying on no hash
 * table or listing order; or only those of `directory`, unless that is 0. Gives the number of
 * structures that it had to skip.
 */
int names_salvage(struct names *names, snode_id directory, names_visit_fn *visit,
                  void *context) MUST_CHECK;

/* The gate that a directory has on record, for the checker to compare with its mode. */
int names_get_gate(struct names *names, struct tx *tx, snode_id directory,
                   names_gate *out) MUST_CHECK;

/*
 * Checks every invariant of this layer in an idle pool, and claims its space. Whether entries name
 * live inodes of the right type is the caller's to check. Fails only when it cannot go on.
 */
int names_check(struct names *names, struct audit *audit, struct report *report);

#endif
