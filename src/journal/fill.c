/* Writes that do not go through the overlay: new space, and file data. */
#include "journal_private.h"

#include <string.h>

static int check_target(struct tx *tx, pool_off at, size_t size)
{
    assert(tx->mode == TX_WRITING);
    if (!tx_may_write(tx))
        return tx_fail(tx, -EROFS);
    if (at.v < tx->journal->first_storable || !pool_holds(tx->pool, at, size))
        return tx_damage(tx, at, "place to write to", "it lies outside the heap");
    return 0;
}

int tx_fill_data(struct tx *tx, pool_off at, const void *from, size_t size)
{
    TRY(check_target(tx, at, size));
    tx->filled = true;
    int result = pool_write(tx->pool, at, from, size);
    return result < 0 ? tx_fail(tx, result) : 0;
}

static void fill_private(struct tx *tx, pool_off at, const uint8_t *from, uint64_t size)
{
    if (size == 0)
        return;
    if (from)
        memcpy(tx->pool->meta + at.v, from, size);
    else
        memset(tx->pool->meta + at.v, 0, size);
    checkpoint_count_private(tx->journal, at);
}

int tx_fill(struct tx *tx, pool_off at, const void *from, size_t size)
{
    struct pool *pool = tx->pool;
    TRY(tx_fill_data(tx, at, from, size));
    if (pool->meta == pool->data)
        return 0;
    /* The shared mapping went first, so it does no harm if a checkpoint drops these copies. */
    const uint8_t *bytes = from;
    uint64_t before = MIN(size, round_up(at.v, pool->alignment) - at.v);
    uint64_t after = before + round_down(size - before, pool->alignment);
    fill_private(tx, at, bytes, before);
    pool_forget_private(pool, at, size);
    fill_private(tx, off_add(at, after), bytes ? bytes + after : NULL, size - after);
    return 0;
}

/* On `file` each fill is a system call. */
bool tx_prefers_fills(const struct tx *tx)
{
    return tx->index && tx->pool->meta == tx->pool->data;
}

int tx_store_data(struct tx *tx, pool_off at, const void *from, size_t size)
{
    assert(tx->pool->meta == tx->pool->data);
    TRY(check_target(tx, at, size));
    if (size == 0)
        return 0;
    struct tx_data *data = vec_append(&tx->data, sizeof *data, 1);
    if (!data)
        return tx_fail(tx, -ENOMEM);
    *data = (struct tx_data){.at = at, .from = from, .size = size};
    return 0;
}
