/* One area: its pages, state map, slots, hash table and listing order; and the table of areas. */
#ifndef ADAPT_NAMES_AREA_H
#define ADAPT_NAMES_AREA_H

#include "names_state.h"

/* An area whose key the transaction holds. */
struct area {
    struct names *names;
    struct tx *tx;
    area_id id;
};

static inline pool_off page_offset(uint64_t page_number)
{
    return OFF(page_number * POOL_PAGE);
}

static inline pool_off area_offset(const struct area *area, uint64_t inside)
{
    return off_add(page_offset(area->id.v), inside);
}

static inline void area_prefetch(const struct area *area, pool_off at)
{
    __builtin_prefetch(area->tx->pool->meta + at.v);
}

/* Needs no key, nor even an area that still exists. */
static inline void area_prefetch_in(const struct area *area, unsigned index, uint64_t inside)
{
    const struct pool *pool = area->tx->pool;
    pool_off page = page_offset(word_guess(pool, area_offset(area, AREA_PAGES_AT + 8 * index)));
    if (page.v && pool_holds(pool, page, POOL_PAGE))
        area_prefetch(area, off_add(page, inside));
}

static inline int area_damage(const struct area *area, const char *why)
{
    (void)tx_damage(area->tx, area_offset(area, 0), "directory area", why);
    return -EIO;
}

/* ---- area.c ---- */

int area_open(struct names *names, struct tx *tx, area_id id, struct area *out) MUST_CHECK;
/* The first slot that it gives out is 0, and must become the root's head. */
int area_create(struct names *names, struct tx *tx, snode_id root, struct area *out) MUST_CHECK;
/* For an area with no slot in use. */
int area_destroy(const struct area *area) MUST_CHECK;
int area_header(const struct area *area, struct area_header *out) MUST_CHECK;
int area_set_root(const struct area *area, snode_id root, slot_no head) MUST_CHECK;
/* Gives the number of slots in use. */
int area_used(const struct area *area) MUST_CHECK;

/* `index` is below AREA_PAGES. A page that is absent gives the offset 0. */
static inline int area_page(const struct area *area, unsigned index, pool_off *at)
{
    uint64_t number = 0;
    int result = tx_load_word(area->tx, area_offset(area, AREA_PAGES_AT + 8 * index), &number,
                              "area page word");
    *at = page_offset(number);
    return result;
}
/* Allocates the page if it is absent, and then gives 1. */
int area_need_page(const struct area *area, unsigned index, pool_off *at) MUST_CHECK;
int area_drop_page(const struct area *area, unsigned index) MUST_CHECK;

int area_take_slot(const struct area *area, slot_no *out) MUST_CHECK;
int area_free_slot(const struct area *area, slot_no slot) MUST_CHECK;
/* Gives STATE_FREE or an enum names_heat. */
int area_state(const struct area *area, slot_no slot) MUST_CHECK;
int area_set_state(const struct area *area, slot_no slot, enum names_heat heat) MUST_CHECK;
int area_state_word(const struct area *area, unsigned index, uint64_t *states) MUST_CHECK;

static inline unsigned state_in_word(uint64_t states, unsigned slot)
{
    return (unsigned)(states >> (2 * (slot % STATES_PER_WORD))) & 3;
}

int page_allocate(struct store *store, struct tx *tx, snode_id owner, pool_off *at) MUST_CHECK;
int page_free(struct store *store, struct tx *tx, pool_off at) MUST_CHECK;

/* ---- slot.c ---- */

/* The slots that an entry with this much text takes. */
static inline unsigned slots_for_text(size_t length)
{
    return length <= SLOT_TEXT ? 1 : 1 + (unsigned)divide_up(length - SLOT_TEXT, EXTENSION_TEXT);
}

static inline bool slot_has_brood(const struct slot *slot)
{
    return slot->kind == SLOT_HEAD || slot->kind == SLOT_INNER;
}

/* The length of an inner directory's path below its head; 0 for a head. */
static inline size_t slot_path_length(const struct slot *slot)
{
    return slot->text_length + (size_t)(slot->text_length > slot->name_length);
}

int slot_offset(const struct area *area, slot_no slot, pool_off *at) MUST_CHECK;
/* Verifies the slot's shape. An extension slot is damage to slot_load, and not to slot_load_any. */
int slot_load(const struct area *area, slot_no slot, struct slot *out) MUST_CHECK;
int slot_load_any(const struct area *area, slot_no slot, struct slot *out) MUST_CHECK;
/* The first `length` bytes of the text. */
int slot_text(const struct area *area, const struct slot *slot, char *out,
              size_t length) MUST_CHECK;
/* 1 or 0. */
int slot_is_named(const struct area *area, const struct slot *slot, struct name name) MUST_CHECK;
/* The relative path of a head or an inner directory. Gives its length. */
int slot_path(const struct area *area, const struct slot *slot,
              char out[static RELATIVE_PATH_MAX]) MUST_CHECK;
int slot_store(const struct area *area, slot_no slot, struct slot *record) MUST_CHECK;
/* Stores the slot with new text, and takes or frees extension slots to suit. */
int slot_store_text(const struct area *area, slot_no slot, struct slot *record, const char *text,
                    size_t length) MUST_CHECK;
/* Frees the slot and its extension slots. */
int slot_release(const struct area *area, slot_no slot, const struct slot *record) MUST_CHECK;

/* ---- secret.c ---- */

/* Wipes a slot that is freed or gets other text, if the transaction is secret. */
int secret_vacate(const struct area *area, slot_no slot) MUST_CHECK;

/* ---- area_hash.c ---- */

/* Gives 1 if the slot is the one sought, and 0 if it is not. */
typedef int hash_match_fn(void *context, slot_no slot);

/* Offers each slot that may have this key to `match`. Gives 1 if one matched, and 0 if none. */
int hash_probe(const struct area *area, uint64_t key, hash_match_fn *match,
               void *context) MUST_CHECK;
void hash_prefetch(const struct area *area, uint64_t key);
int hash_insert(const struct area *area, uint64_t key, slot_no slot) MUST_CHECK;
int hash_remove(const struct area *area, uint64_t key, slot_no slot) MUST_CHECK;
/* Gives the number of cells in use in one page of the table. */
int hash_count_page(const struct area *area, pool_off page) MUST_CHECK;

/* ---- order.c: the entries of the directory in slot `owner`, by cookie ---- */

int order_reset(const struct area *area, slot_no owner) MUST_CHECK;
/* Gives the number of entries. */
int order_count(const struct area *area, slot_no owner) MUST_CHECK;
/* -EEXIST, with nothing changed, if the cookie is taken. */
int order_insert(const struct area *area, slot_no owner, slot_no slot, uint64_t cookie) MUST_CHECK;
/* Gives the number of entries that remain. */
int order_remove(const struct area *area, slot_no owner, slot_no slot, uint64_t cookie) MUST_CHECK;
/* Gives the slot, or -ENOENT. */
int order_find(const struct area *area, slot_no owner, uint64_t cookie) MUST_CHECK;

/* Over twice the height that a treap of one area reaches in practice. */
#define ORDER_DEPTH_MAX 128

struct order_walk {
    const struct area *area;
    unsigned depth;
    unsigned steps;
    struct {
        slot_no slot;
        slot_no right;
    } pending[ORDER_DEPTH_MAX];
};

/* Starts at the lowest cookie that is at least `from`. */
int order_begin(const struct area *area, slot_no owner, uint64_t from,
                struct order_walk *walk) MUST_CHECK;
/* Gives 1 and the next slot, or 0 at the end. */
int order_next(struct order_walk *walk, slot_no *slot) MUST_CHECK;

/* ---- area_table.c ---- */

static inline pool_off names_anchor(unsigned index)
{
    return pool_anchor(ANCHOR_NAMES, index);
}

int table_add(const struct area *area) MUST_CHECK;
int table_remove(const struct area *area) MUST_CHECK;
/* -ENOENT past the end. */
int table_open_area(struct names *names, struct tx *tx, uint32_t index,
                    struct area *out) MUST_CHECK;
/* The two pages that lead to an index, and the word that holds it. */
int table_trail(struct tx *tx, uint32_t index, pool_off trail[static 3]) MUST_CHECK;

/* ---- history.c ---- */

/* Records a move in the pool, and in the counters if the transaction commits. */
int history_add(const struct area *from, const struct area *to, enum names_move move,
                snode_id directory, size_t entries) MUST_CHECK;

/* ---- census.c ---- */

struct census_slot {
    uint8_t kind; /* 0 if the slot is free or damaged */
    uint8_t state;
    slot_no parent;
    uint16_t own;   /* the slots that the entry takes */
    uint16_t below; /* and those that its descendants in this area take */
    snode_id inode;
};

struct census {
    unsigned used;
    unsigned heads;
    unsigned damaged;
    unsigned end; /* above the highest slot in use */
    struct census_slot slots[NAMES_AREA_SLOTS];
};

/* Reads every slot. Damaged ones are counted if `tolerant`, and otherwise give -EIO. */
int census_take(const struct area *area, bool tolerant, struct census *out) MUST_CHECK;

#endif
