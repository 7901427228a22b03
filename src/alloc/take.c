/* Allocating and freeing in a transaction, through the lane's stash where that will do. */
#include "alloc_private.h"

#define STASH_PAGES 64U
#define STASH_REQUEST_MAX 16U

/* ---- Pages ---- */

static bool take_from_heap(struct alloc *alloc, struct extent_wish wish, bool may_use_reserve,
                           bool goal_only, struct run *run)
{
    pthread_mutex_lock(&alloc->heap_mutex);
    wish.pages = (uint32_t)MIN(wish.pages, heap_spare(alloc, may_use_reserve));
    bool taken =
        wish.pages >= wish.min_pages && (heap_take_at(alloc, &wish, run) ||
                                         (!goal_only && heap_take(alloc, &wish, wish.pages, run)));
    pthread_mutex_unlock(&alloc->heap_mutex);
    return taken;
}

static void refill(struct alloc *alloc, struct run *stashed, uint32_t pages)
{
    pthread_mutex_lock(&alloc->heap_mutex);
    heap_give(alloc, *stashed);
    /* The last pages are not stashed, so that they go to whoever asks. */
    if (heap_spare(alloc, false) < (uint64_t)4 * STASH_PAGES ||
        !heap_take(alloc, &(struct extent_wish){.pages = pages, .min_pages = pages}, STASH_PAGES,
                   stashed))
        stashed->count = 0;
    pthread_mutex_unlock(&alloc->heap_mutex);
}

static bool take_from_stash(struct alloc *alloc, struct tx *tx, const struct extent_wish *wish,
                            enum space_kind kind, struct run *run)
{
    struct stash *stash = &alloc->stashes[tx_lane(tx)];
    struct run *stashed = &stash->runs[kind == SPACE_DATA];
    pthread_mutex_lock(&stash->mutex);
    bool reaches_goal = wish->goal.v == 0 || (stashed->first * POOL_PAGE == wish->goal.v &&
                                              stashed->count >= wish->pages);
    bool taken = !reaches_goal && take_from_heap(alloc, *wish, false, true, run);
    if (!taken && stashed->count < wish->pages)
        refill(alloc, stashed, wish->pages);
    if (!taken && stashed->count >= wish->pages) {
        *run = (struct run){stashed->first, wish->pages};
        *stashed = (struct run){stashed->first + wish->pages, stashed->count - wish->pages};
        taken = true;
    }
    pthread_mutex_unlock(&stash->mutex);
    return taken;
}

static int note_taken(struct alloc *alloc, struct tx *tx, const struct tx_note *note)
{
    int result = tx_note(tx, note);
    if (result < 0)
        note_give_back(alloc, note);
    return result;
}

static int may_allocate(struct alloc *alloc, const struct tx *tx)
{
    if (!tx_may_write(tx))
        return -EROFS;
    if (__atomic_load_n(&alloc->fail_countdown, __ATOMIC_RELAXED) == 0 ||
        __atomic_sub_fetch(&alloc->fail_countdown, 1, __ATOMIC_RELAXED) != 0)
        return 0;
    __atomic_store_n(&alloc->failure_injected, true, __ATOMIC_RELAXED);
    return -ENOSPC;
}

int alloc_extent(struct alloc *alloc, struct tx *tx, const struct extent_wish *wish,
                 enum space_kind kind, snode_id owner, struct extent *out)
{
    struct run run;
    assert(wish->min_pages >= 1 && wish->min_pages <= wish->pages);
    assert(kind > SPACE_SLAB && kind < SPACE_KINDS);
    TRY(may_allocate(alloc, tx));
    bool small = wish->pages <= STASH_REQUEST_MAX && !wish->large;
    if (!(small && take_from_stash(alloc, tx, wish, kind, &run)) &&
        !take_from_heap(alloc, *wish, tx->may_use_reserve, false, &run))
        return -ENOSPC;
    *out = (struct extent){OFF(run.first * POOL_PAGE), (uint32_t)run.count};
    struct tx_note note = {out->at.v, out->pages, owner.v, NOTE_TAKE_PAGES, (uint8_t)kind, {0}};
    return note_taken(alloc, tx, &note);
}

/* The loan is brief, so it may come out of the reserve. */
int alloc_lend(void *context, struct tx *tx, pool_off *at, uint64_t *size)
{
    struct run run;
    struct extent_wish wish = {.pages = (uint32_t)(*size / POOL_PAGE), .min_pages = 1};
    if (!take_from_heap(context, wish, true, false, &run))
        return -ENOSPC;
    *at = OFF(run.first * POOL_PAGE);
    *size = run.count * POOL_PAGE;
    struct tx_note note = {.at = at->v, .count = (uint32_t)run.count, .action = NOTE_LEND_PAGES};
    if (tx_is_secret(tx))
        note.kind = SPACE_WIPE;
    return note_taken(context, tx, &note);
}

static int note_pages(struct tx *tx, struct extent extent, struct tx_note note)
{
    if (extent.at.v % POOL_PAGE != 0 || !map_allows(tx->pool, extent.at, extent.pages * POOL_PAGE))
        return tx_damage(tx, extent.at, "extent", "it is misaligned or outside the heap");
    note.at = extent.at.v;
    note.count = extent.pages;
    return tx_note(tx, &note);
}

int alloc_free_extent(struct alloc *alloc, struct tx *tx, struct extent extent)
{
    (void)alloc;
    return note_pages(tx, extent, (struct tx_note){.action = NOTE_FREE_PAGES});
}

int alloc_wipe_extent(struct alloc *alloc, struct tx *tx, struct extent extent, snode_id owner)
{
    (void)alloc;
    return note_pages(
        tx, extent,
        (struct tx_note){.action = NOTE_FREE_PAGES, .kind = SPACE_WIPE, .owner = owner.v});
}

int alloc_retag(struct alloc *alloc, struct tx *tx, struct extent extent, enum space_kind kind,
                snode_id owner)
{
    (void)alloc;
    assert(kind > SPACE_SLAB && kind < SPACE_KINDS);
    return note_pages(
        tx, extent,
        (struct tx_note){.action = NOTE_RETAG_PAGES, .kind = (uint8_t)kind, .owner = owner.v});
}

/* ---- Objects ---- */

static int take_small(struct alloc *alloc, struct tx *tx, unsigned lines, enum space_kind kind,
                      pool_off *at)
{
    struct stash *stash = &alloc->stashes[tx_lane(tx)];
    struct slab_stash *slab = &stash->slabs[kind][slab_class(lines)];
    int result = 0;
    pthread_mutex_lock(&stash->mutex);
    if (slab->free == 0) {
        pthread_mutex_lock(&alloc->heap_mutex);
        result = slab_refill(alloc, kind, lines, tx->may_use_reserve, slab);
        pthread_mutex_unlock(&alloc->heap_mutex);
    }
    if (result == 0) {
        *at =
            OFF(slab->page * POOL_PAGE + (uint64_t)__builtin_ctzll(slab->free) * lines * POOL_LINE);
        slab->free &= slab->free - 1;
    }
    pthread_mutex_unlock(&stash->mutex);
    return result;
}

int alloc_object(struct alloc *alloc, struct tx *tx, uint64_t size, enum space_kind kind,
                 snode_id owner, pool_off *at)
{
    assert(kind > SPACE_SLAB && kind < SPACE_KINDS);
    if (size > ALLOC_SLAB_MAX) {
        if (size >= pool_size(alloc->pool))
            return -ENOSPC;
        uint32_t pages = (uint32_t)MIN(divide_up(size, POOL_PAGE), UINT32_MAX);
        struct extent extent;
        TRY(alloc_extent(alloc, tx, &(struct extent_wish){.pages = pages, .min_pages = pages}, kind,
                         owner, &extent));
        *at = extent.at;
        return 0;
    }
    unsigned lines = slab_lines(size);
    TRY(may_allocate(alloc, tx));
    TRY(take_small(alloc, tx, lines, kind, at));
    struct tx_note note = {at->v, lines, 0, NOTE_TAKE_OBJECT, (uint8_t)kind, {0}};
    return note_taken(alloc, tx, &note);
}

int alloc_free_object(struct alloc *alloc, struct tx *tx, pool_off at, uint64_t size)
{
    if (!map_allows(alloc->pool, at, MAX(size, 1)))
        return tx_damage(tx, at, "object", "it lies outside the heap");
    if (size > ALLOC_SLAB_MAX)
        return alloc_free_extent(alloc, tx,
                                 (struct extent){at, (uint32_t)divide_up(size, POOL_PAGE)});
    unsigned lines = slab_lines(size);
    if (!slab_is_placed(at, lines))
        return tx_damage(tx, at, "object", "it is misaligned for its size");
    return tx_note(tx, &(struct tx_note){.at = at.v, .count = lines, .action = NOTE_FREE_OBJECT});
}

int alloc_wipe_object(struct alloc *alloc, struct tx *tx, pool_off at, uint64_t size,
                      snode_id owner)
{
    if (size > ALLOC_SLAB_MAX)
        return alloc_wipe_extent(alloc, tx,
                                 (struct extent){at, (uint32_t)divide_up(size, POOL_PAGE)}, owner);
    TRY(alloc_free_object(alloc, tx, at, size));
    return tx_wipe(tx, at, alloc_capacity(size));
}

/* ---- The stashes as a whole ---- */

static bool drain(struct alloc *alloc, struct stash *stash, bool slabs_only)
{
    bool any = false;
    for (unsigned kind = 0; kind < SPACE_KINDS; kind++) {
        for (unsigned size = 0; size < SLAB_CLASSES; size++) {
            struct slab_stash *slab = &stash->slabs[kind][size];
            if (slab->free) {
                slab_give(alloc, slab->page, slab->free);
                slab->free = 0;
                any = true;
            }
        }
    }
    for (unsigned run = 0; run < COUNT_OF(stash->runs) && !slabs_only; run++) {
        any |= stash->runs[run].count > 0;
        heap_give(alloc, stash->runs[run]);
        stash->runs[run].count = 0;
    }
    return any;
}

bool stashes_drain(struct alloc *alloc, bool slabs_only)
{
    bool any = false;
    for (unsigned lane = 0; lane < alloc->pool->super.lane_count; lane++) {
        pthread_mutex_lock(&alloc->stashes[lane].mutex);
        pthread_mutex_lock(&alloc->heap_mutex);
        any |= drain(alloc, &alloc->stashes[lane], slabs_only);
        pthread_mutex_unlock(&alloc->heap_mutex);
        pthread_mutex_unlock(&alloc->stashes[lane].mutex);
    }
    return any;
}

void alloc_usage(struct alloc *alloc, struct alloc_usage *usage)
{
    const struct pool *pool = alloc->pool;
    uint64_t pages = 0;
    /* A slab that only a stash holds on to is a free page. */
    (void)stashes_drain(alloc, true);
    for (unsigned lane = 0; lane < pool->super.lane_count; lane++) {
        struct stash *stash = &alloc->stashes[lane];
        pthread_mutex_lock(&stash->mutex);
        pages += stash->runs[0].count + stash->runs[1].count;
        pthread_mutex_unlock(&stash->mutex);
    }
    pthread_mutex_lock(&alloc->heap_mutex);
    pages += alloc->free_pages + __atomic_load_n(&alloc->owed_pages, __ATOMIC_RELAXED);
    usage->total = pool_size(pool);
    usage->system = (map_header_run(pool).count + map_own_run(pool).count) * POOL_PAGE;
    pthread_mutex_unlock(&alloc->heap_mutex);
    usage->free = MIN(pages * POOL_PAGE, usage->total - usage->system);
    usage->available = usage->free - MIN(usage->free, alloc->reserve_pages * POOL_PAGE);
}

bool alloc_reserve_is_low(const struct alloc *alloc)
{
    uint64_t owed = __atomic_load_n(&alloc->owed_pages, __ATOMIC_RELAXED);
    return heap_spare(alloc, true) + owed < alloc->reserve_pages / 2;
}

void alloc_withhold(struct alloc *alloc, pool_off at)
{
    uint64_t page = at.v / POOL_PAGE;
    struct run run;
    pthread_mutex_lock(&alloc->heap_mutex);
    struct chunk *chunk = chunk_load(alloc, (uint32_t)(page / CHUNK_PAGES));
    if (chunk->slabs)
        chunk->slabs[page % CHUNK_PAGES].free = 0;
    (void)heap_take_at(alloc, &(struct extent_wish){.pages = 1, .min_pages = 1, .goal = at}, &run);
    pthread_mutex_unlock(&alloc->heap_mutex);
}

uint64_t alloc_fail_nth(struct alloc *alloc, uint64_t nth)
{
    return __atomic_exchange_n(&alloc->fail_countdown, nth, __ATOMIC_RELAXED);
}
