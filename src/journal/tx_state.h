/*
 * The inside of a transaction. It is visible only so that one can live on the stack and run without
 * malloc; the layers above read `pool`, `mode` and `damage`, and nothing else.
 */
#ifndef ADAPT_TX_STATE_H
#define ADAPT_TX_STATE_H

#include "pool.h"

struct journal;

enum tx_mode {
    TX_READING,
    TX_WRITING,
};

/* An allocation or a free, as records hold it. Its meaning is the allocator's. */
struct tx_note {
    uint64_t at;
    uint32_t count;
    uint32_t owner;
    uint8_t action;
    uint8_t kind;
    uint8_t reserved[6];
};
static_assert(sizeof(struct tx_note) == 24, "notes are part of the format");

typedef void tx_deferred_fn(void *context, uint64_t value, bool committed);

/* The stores to one cache line. */
struct tx_line {
    uint64_t tag; /* the line's offset shifted left by 8, over a bit for each word stored */
    uint64_t words[8];
};

/* A line's place among the transaction's, plus one. The hash spares a miss on each other line. */
struct tx_slot {
    uint32_t hash;
    uint32_t number;
};

struct tx_watched {
    uint32_t stripe;
    uint32_t version;
};

struct tx_data {
    pool_off at;
    const void *from;
    size_t size;
    bool wipes; /* no store, but a range for tx_wipe's passes */
};

struct tx_deferred {
    tx_deferred_fn *run;
    void *context;
    uint64_t value;
};

struct tx_savepoint {
    size_t lines, undo, data, notes, deferred, outer_lines;
    int error;
};

struct tx {
    struct pool *pool;
    struct journal *journal;
    enum tx_mode mode;
    int error; /* once set, the attempt cannot commit */
    unsigned attempts;
    unsigned reclaims;
    unsigned lane;     /* plus one; 0 until it is needed */
    uint64_t faults;   /* pool_faults when this attempt began */
    uint64_t valid_at; /* see tx_validate: a sequence number plus one, or 0 */
    uint32_t highest_held;
    uint32_t contended; /* the stripe that ended this attempt, plus one */
    bool pessimistic;   /* watching has failed too often, so watches lock */
    bool filled;        /* phase 1 has something to wait for */
    bool may_use_reserve;
    bool secret;
    bool disowns_past;
    struct {
        pool_off at;
        const char *what; /* NULL if none was met */
        const char *why;
    } damage;

    uint64_t filter[4];    /* a bit for each line that may be in `lines` */
    struct tx_slot *index; /* a hash table over `lines`, once they are many */
    size_t index_size;
    size_t outer_lines; /* lines below this belong to an outer level, and are saved in `undo` */
    struct vec held, watched, lines, undo, data, notes, deferred;

    uint32_t held_storage[16];
    struct tx_watched watched_storage[24];
    struct tx_line line_storage[40];
    struct tx_data data_storage[4];
    struct tx_note note_storage[8];
    struct tx_deferred deferred_storage[8];
};

#endif
