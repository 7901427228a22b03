/* Writing a draft that has passed the checker to the pool. */
#include "repair_private.h"

static bool holds_nodes(const struct page_info *info)
{
    return info->kind == SPACE_NODE ||
           (info->kind == SPACE_SLAB && info->object_kind == SPACE_NODE);
}

static int store_changed_lines(struct tx *tx, pool_off page, const uint8_t bytes[static POOL_PAGE])
{
    for (uint64_t done = 0; done < POOL_PAGE; done += POOL_LINE)
        if (memcmp(tx->pool->meta + page.v + done, bytes + done, POOL_LINE) != 0)
            TRY(tx_store_bytes(tx, off_add(page, done), bytes + done, POOL_LINE));
    return 0;
}

static int copy_atomically(const struct repair *repair, struct store *store, pool_off page)
{
    return TX_WRITE(store->journal, tx,
                    store_changed_lines(tx, page, repair->draft.store.pool->meta + page.v));
}

static int copy_page(const struct repair *repair, struct pool *pool, pool_off page)
{
    const uint8_t *draft = repair->draft.store.pool->meta + page.v;
    if (memcmp(pool->data + page.v, draft, POOL_PAGE) == 0)
        return 0;
    return pool_write(pool, page, draft, POOL_PAGE);
}

/* Nodes that stay get new counts in place, and a header that was torn would lose its node. */
static int copy_structures(struct repair *repair, struct store *store)
{
    EACH_HEAP_PAGE (repair, at) {
        struct page_info info, stays;
        TRY(alloc_page_info(repair->draft.store.alloc, at, &info));
        if (info.kind == SPACE_FREE || info.kind == SPACE_SYSTEM || info.kind == SPACE_NODE_BODY ||
            info.kind >= SPACE_DATA)
            continue;
        audit_page_info(repair->claims, at, &stays);
        TRY(holds_nodes(&stays) ? copy_atomically(repair, store, at)
                                : copy_page(repair, store->pool, at));
    }
    return 0;
}

static int erase(struct pool *pool, pool_off at, uint64_t size)
{
    const uint8_t *bytes = pool->data + at.v;
    if (bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0)
        return 0;
    return pool_write(pool, at, NULL, size);
}

/*
 * An area's first page says which slots are in use. If any of it outlived them, the next repair
 * would report them as lost.
 */
static int erase_old_area_heads(struct repair *repair, struct store *store)
{
    static const uint8_t zeros[POOL_PAGE];
    EACH (const pool_off, at, &repair->area_heads) {
        struct page_info info;
        TRY(alloc_page_info(repair->draft.store.alloc, *at, &info));
        if (info.kind == SPACE_FREE)
            TRY(TX_WRITE(store->journal, tx, store_changed_lines(tx, *at, zeros)));
    }
    return 0;
}

static bool may_hold_secrets(const struct repair *repair, const struct page_info *old)
{
    const struct found_snode *owner = found_snode(repair, old->owner);
    return old->kind != SPACE_DATA || !owner || !owner->has_head;
}

/*
 * The old structures have sound seals, which would mislead the next repair and keep the IDs of
 * collected nodes alive, and they hold the names of files that are marked for secure deletion.
 */
static int erase_leftovers(struct repair *repair, struct pool *pool)
{
    EACH_HEAP_PAGE (repair, at) {
        struct page_info info, old = old_page(repair, at);
        TRY(alloc_page_info(repair->draft.store.alloc, at, &info));
        if (info.kind == SPACE_FREE && old.kind != SPACE_FREE && may_hold_secrets(repair, &old))
            TRY(erase(pool, at, POOL_PAGE));
        if (info.kind != SPACE_SLAB)
            continue;
        for (uint64_t i = 0; i < POOL_PAGE / info.object_size; i++)
            if (!(info.objects >> i & 1))
                TRY(erase(pool, off_add(at, i * info.object_size), info.object_size));
    }
    return 0;
}

int draft_publish(struct repair *repair, struct store *store)
{
    struct pool *pool = store->pool;
    TRY(pool_publish_repair(pool, true));
    TRY(copy_structures(repair, store));
    /* A crash here leaves the old structures in force, and parts of the new in free space. */
    TRY(pool_barrier(pool, POINT_NEW_DATA));
    TRY(copy_atomically(repair, store, OFF(POOL_ANCHORS_AT)));
    TRY(erase_old_area_heads(repair, store));
    TRY(journal_checkpoint(store->journal));

    /* Until the old structures are gone, the next repair finds them through the old map. */
    TRY(erase_leftovers(repair, pool));
    /* A crash here leaves the new structures in force, with the old map. */
    TRY(pool_barrier(pool, POINT_OTHER));
    for (uint64_t done = 0; done < pool_map_size(pool_size(pool)); done += POOL_PAGE)
        TRY(copy_page(repair, pool, OFF(pool->super.map_at + done)));
    return pool_publish_repair(pool, false);
}
