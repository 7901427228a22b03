/* A ring of the latest moves, kept in the pool for the inspector. KEY_AREA_TABLE guards it. */
#include <time.h>

#include "names_area.h"

const char *names_move_name(enum names_move move)
{
    static const char *const words[MOVE_KINDS] = {"unknown", "positive_split", "negative_split",
                                                  "merge", "inherit"};
    return words[(unsigned)move < MOVE_KINDS ? move : 0];
}

static int format_in(struct store *store, struct tx *tx)
{
    pool_off ring;
    TRY(tx_lock(tx, KEY_AREA_TABLE, 0));
    TRY(alloc_object(store->alloc, tx, HISTORY_SIZE, SPACE_AREA, SNODE(0), &ring));
    return tx_store_word(tx, names_anchor(ANCHOR_HISTORY), ring.v);
}

int names_format(struct store *store)
{
    return TX_WRITE(store->journal, tx, format_in(store, tx));
}

static int load_ring(struct tx *tx, pool_off *ring, uint64_t *count)
{
    TRY(tx_lock(tx, KEY_AREA_TABLE, 0));
    TRY(tx_load_word(tx, names_anchor(ANCHOR_HISTORY), &ring->v, "move history anchor"));
    TRY(tx_load_word(tx, names_anchor(ANCHOR_MOVE_COUNT), count, "move count"));
    if (ring->v < POOL_LANES_AT || ring->v % POOL_LINE)
        return tx_damage(tx, names_anchor(ANCHOR_HISTORY), "move history anchor",
                         "it is misplaced");
    return 0;
}

static pool_off record_offset(pool_off ring, uint64_t number)
{
    return off_add(ring, number % NAMES_HISTORY * sizeof(struct move_record));
}

int history_add(const struct area *from, const struct area *to, enum names_move move,
                snode_id directory, size_t entries)
{
    struct tx *tx = from->tx;
    struct move_record record = {
        .move = (uint8_t)move,
        .time = time(NULL),
        .directory = directory.v,
        .from = from->id.v,
        .to = to->id.v,
        .entries = (uint32_t)entries,
    };
    pool_off ring;
    uint64_t count;
    TRY(load_ring(tx, &ring, &count));
    TRY(tx_store(tx, record_offset(ring, count), &record, sizeof(record)));
    TRY(tx_store_word(tx, names_anchor(ANCHOR_MOVE_COUNT), (count + 1) & WORD_VALUE_MAX));
    TRY(count_on_commit(tx, &from->names->moves[move], 1));
    return count_on_commit(tx, &from->names->entries_moved, entries);
}

int names_history(struct names *names, struct tx *tx,
                  struct names_past_move out[static NAMES_HISTORY])
{
    (void)names;
    pool_off ring;
    uint64_t count;
    TRY(load_ring(tx, &ring, &count));
    unsigned kept = (unsigned)MIN(count, NAMES_HISTORY);
    for (unsigned i = 0; i < kept; i++) {
        struct move_record record;
        TRY(tx_load(tx, record_offset(ring, count - 1 - i), &record, sizeof(record), "past move"));
        out[i] = (struct names_past_move){
            .time = record.time,
            .move = record.move,
            .directory = SNODE(record.directory),
            .from = {record.from},
            .to = {record.to},
            .entries = record.entries,
        };
    }
    return (int)kept;
}
