/* What the layer keeps in DRAM: its options, counters, the index, and the SANS thread. */
#ifndef ADAPT_NAMES_STATE_H
#define ADAPT_NAMES_STATE_H

#include <pthread.h>
#include <urcu/rculfhash.h>

#include "names_format.h"

/* Heat and hints are advice. They are shared without locks, and a lost update does no harm. */
#define PEEK(field) __atomic_load_n(&(field), __ATOMIC_RELAXED)
#define POKE(field, value) __atomic_store_n(&(field), (value), __ATOMIC_RELAXED)

#define BORDER_FILTER_WORDS 8

/* What the index knows about an area's root or a directory in use. Valid in an RCU section. */
struct directory_note {
    struct cds_lfht_node node;
    uint32_t directory;

    /* Where whole-path look-ups that began here met borders. */
    uint32_t false_alarms;
    uint64_t border_depths;
    uint64_t border_keys[BORDER_FILTER_WORDS];

    uint32_t reads;
    uint32_t writes;
    uint32_t rewrites;   /* of entries below it, by its own renames; `writes` counts them too */
    uint32_t peak_slots; /* the most that SANS has seen in its area while it was the root */
    uint32_t merges;     /* how often SANS has merged its area away */
    uint32_t area;       /* where it was last used */
    uint64_t decayed_ms;
    uint64_t used_ms;
};

#define SHORTCUTS 2048U
#define SHORTCUT_PATH_MAX 216U

/* The way from one directory to a border in its area. */
struct shortcut {
    uint64_t version;
    area_id area;
    snode_id origin;
    snode_id parent;
    snode_id root;
    names_gate gate; /* of the directories from the origin to the parent */
    uint16_t length;
    bool origin_is_spread;
    char padding;
    char path[SHORTCUT_PATH_MAX];
};
#define SHORTCUTS_SIZE (SHORTCUTS * (8 + sizeof(struct shortcut)))

#define FORECASTS 32768U

struct forecast {
    uint64_t place; /* of a directory's home, under 16 bits of a hash of the directory */
    uint64_t key;
};

struct names {
    struct store *store;
    struct graph *graph;
    struct names_options options; /* with the defaults filled in */
    uint64_t seed;

    struct cds_lfht *index;
    uint32_t note_count;
    void *shortcuts;
    struct forecast *forecasts;
    struct {
        _Alignas(POOL_LINE) uint64_t tick;
    } samplers[POOL_LANES_MAX];

    uint64_t moves[MOVE_KINDS];
    uint64_t entries_moved;
    uint64_t entries_rewritten;
    uint64_t passes;

    pthread_mutex_t pass_lock; /* one pass at a time; taken before any key */
    uint64_t chance;           /* the restless passes' generator, under pass_lock */
    pthread_mutex_t wake_lock; /* guards the flags below; taken last of all locks */
    pthread_cond_t wake;
    bool stirred; /* there has been activity since the last pass began */
    bool stopping;
    bool has_thread;
    unsigned long thread;
};

static inline uint64_t name_hash(const struct names *names, struct name name)
{
    return hash_bytes(name.bytes, name.length, names->seed);
}

static inline uint64_t monotonic_ms(void)
{
    return monotonic_ns() / 1000000;
}

/* Adds to one of the counters if the transaction commits. */
int count_on_commit(struct tx *tx, uint64_t *counter, uint64_t amount) MUST_CHECK;

/* ---- index.c. All but the first two and the last need an RCU section. ---- */

int index_open(struct names *names) MUST_CHECK;
void index_close(struct names *names);
struct directory_note *index_find(struct names *names, snode_id directory);
/* Adds the note if it is missing. NULL if the index is too full; hints get more room than heat. */
struct directory_note *index_get(struct names *names, snode_id directory, bool for_hint);
/* Calls `keep` for each note, and frees those that it refuses. */
void index_sweep(struct names *names, bool (*keep)(void *context, struct directory_note *note),
                 void *context);

/* `depth` counts the names between the note's directory and the border; `key` hashes them. */
static inline bool hint_suspects_border(const struct directory_note *note, unsigned depth,
                                        uint64_t key)
{
    return (PEEK(note->border_depths) >> (depth % 64) & 1) &&
           (PEEK(note->border_keys[key / 64 % BORDER_FILTER_WORDS]) >> (key % 64) & 1);
}
void hint_learn_border(struct names *names, snode_id origin, unsigned depth, uint64_t key);
void hint_false_alarm(struct directory_note *note);

/* ---- shortcut.c, for reading transactions only. `key` is a hash of the origin and the path. ----
 */

/* Gives 1 and brings the entry, parent and gate of `reach` forward, or 0 if it knows no way. */
int shortcut_take(struct names *names, struct tx *tx, uint64_t key, snode_id origin,
                  struct name path, struct names_reach *reach) MUST_CHECK;
/* Fills in the version and the path itself. */
int shortcut_learn(struct names *names, struct tx *tx, uint64_t key, const struct shortcut *fixed,
                   struct name path) MUST_CHECK;

/* ---- heat.c ---- */

/* One read or write in a directory. Most calls only count, and return. */
void heat_touch(struct names *names, struct tx *tx, snode_id directory, area_id area, bool write);
struct heat {
    uint32_t reads;
    uint32_t writes;
    uint32_t rewrites;
};
void heat_add(struct names *names, snode_id directory, area_id area, struct heat heat);
/* Halves the note's counters once for each half-life that has passed. */
void heat_decay(const struct names *names, struct directory_note *note, uint64_t now_ms);

/* ---- sans_thread.c ---- */

int sans_start(struct names *names) MUST_CHECK;
void sans_stop(struct names *names);
void sans_stir(struct names *names);

#endif
