/*
 * The area table: a dense array of all areas under two levels of pages. Look-ups do not need it, as
 * an area's ID is its page; SANS, the inspector and the checker do. KEY_AREA_TABLE guards it, and
 * each area's index word too.
 */
#include "names_area.h"

/* The word on each level that leads to an index: an anchor, then one word in each of two pages. */
static pool_off step_word(unsigned level, pool_off page, uint32_t index)
{
    if (level == 0)
        return names_anchor(ANCHOR_TABLE + index / (TABLE_FANOUT * TABLE_FANOUT));
    return off_add(page, 8 * ((level == 1 ? index / TABLE_FANOUT : index) % TABLE_FANOUT));
}

/* Whether the index is the first below the page of trail[level]. */
static bool opens_page(unsigned level, uint32_t index)
{
    return index % (level == 0 ? TABLE_FANOUT * TABLE_FANOUT : TABLE_FANOUT) == 0;
}

static int follow(struct tx *tx, pool_off word, pool_off *page)
{
    uint64_t number;
    TRY(tx_load_word(tx, word, &number, "area table"));
    *page = page_offset(number);
    if (number == 0 || number > UINT32_MAX)
        return tx_damage(tx, word, "area table", "a word in use names no page");
    return 0;
}

int table_trail(struct tx *tx, uint32_t index, pool_off trail[static 3])
{
    TRY(follow(tx, step_word(0, OFF(0), index), &trail[0]));
    TRY(follow(tx, step_word(1, trail[0], index), &trail[1]));
    trail[2] = step_word(2, trail[1], index);
    return 0;
}

static int load_count(struct tx *tx, uint32_t *count)
{
    uint64_t value;
    TRY(tx_load_word(tx, names_anchor(ANCHOR_AREA_COUNT), &value, "area count"));
    *count = (uint32_t)value;
    if (value > AREAS_MAX || value > pool_size(tx->pool) / POOL_PAGE)
        return tx_damage(tx, names_anchor(ANCHOR_AREA_COUNT), "area count", "it is too high");
    return 0;
}

int names_area_count(struct names *names, struct tx *tx, uint32_t *out)
{
    (void)names;
    TRY(tx_watch(tx, KEY_AREA_TABLE, 0));
    return load_count(tx, out);
}

int table_open_area(struct names *names, struct tx *tx, uint32_t index, struct area *out)
{
    uint32_t count;
    pool_off trail[3];
    pool_off page;
    TRY(names_area_count(names, tx, &count));
    if (index >= count)
        return -ENOENT;
    TRY(table_trail(tx, index, trail));
    TRY(follow(tx, trail[2], &page));
    return area_open(names, tx, (area_id){(uint32_t)(page.v / POOL_PAGE)}, out);
}

static int set_index(struct tx *tx, pool_off word, uint32_t index, pool_off area_page_at)
{
    TRY(tx_store_word(tx, word, area_page_at.v / POOL_PAGE));
    return tx_store_word(tx, off_add(area_page_at, AREA_INDEX_AT), index);
}

int table_add(const struct area *area)
{
    struct tx *tx = area->tx;
    uint32_t index;
    TRY(tx_lock(tx, KEY_AREA_TABLE, 0));
    TRY(load_count(tx, &index));
    if (index == AREAS_MAX)
        return -ENOSPC;

    pool_off page = OFF(0);
    for (unsigned level = 0; level < 2; level++) {
        pool_off word = step_word(level, page, index);
        if (opens_page(level, index)) { /* words past the count are never read: no zeroing */
            TRY(page_allocate(area->names->store, tx, SNODE(0), &page));
            TRY(tx_store_word(tx, word, page.v / POOL_PAGE));
        } else {
            TRY(follow(tx, word, &page));
        }
    }
    TRY(set_index(tx, step_word(2, page, index), index, area_offset(area, 0)));
    return tx_store_word(tx, names_anchor(ANCHOR_AREA_COUNT), index + 1);
}

int table_remove(const struct area *area)
{
    struct tx *tx = area->tx;
    uint32_t count;
    uint64_t index;
    TRY(tx_lock(tx, KEY_AREA_TABLE, 0));
    TRY(load_count(tx, &count));
    TRY(tx_load_word(tx, area_offset(area, AREA_INDEX_AT), &index, "area index word"));
    if (index >= count)
        return area_damage(area, "it is not in the area table");

    uint32_t last = count - 1;
    pool_off hole[3];
    pool_off end[3];
    pool_off listed;
    TRY(table_trail(tx, (uint32_t)index, hole));
    TRY(follow(tx, hole[2], &listed));
    if (listed.v != area_offset(area, 0).v)
        return area_damage(area, "it is not in the area table");
    TRY(table_trail(tx, last, end));
    TRY(follow(tx, end[2], &listed));
    if (index != last)
        TRY(set_index(tx, hole[2], (uint32_t)index, listed));

    for (unsigned level = 0; level < 2; level++)
        if (opens_page(level, last))
            TRY(page_free(area->names->store, tx, end[level]));
    if (opens_page(0, last))
        TRY(tx_store_word(tx, step_word(0, OFF(0), last), 0));
    return tx_store_word(tx, names_anchor(ANCHOR_AREA_COUNT), last);
}
