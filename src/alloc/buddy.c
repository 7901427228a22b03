/*
 * The buddy allocator. A chunk's bitmap implies its buddies, so splitting and merging cost nothing.
 * A request is cut from the chunk whose largest buddy is the smallest that will do, which fills
 * holes first and keeps empty chunks for large files.
 */
#include "alloc_private.h"

/* Chunks read from the map in search of a hole, before an empty chunk is broken into. */
#define LOAD_BATCH 8U

static uint64_t bit_range(unsigned from, unsigned count)
{
    return (UINT64_MAX >> (64 - count)) << from;
}

/* Flips the state of a run's pages, all of which are in the other one. */
static void flip(struct alloc *alloc, struct run run, bool to_free, bool keep)
{
    while (run.count > 0) {
        uint32_t number = (uint32_t)(run.first / CHUNK_PAGES);
        struct chunk *chunk = chunk_load(alloc, number);
        unsigned from = run.first % CHUNK_PAGES;
        unsigned count = (unsigned)MIN(run.count, CHUNK_PAGES - from);
        run = (struct run){run.first + count, run.count - count};
        if (chunk->distrusted)
            continue;
        for (unsigned page = from; page < from + count;) {
            unsigned bits = MIN(from + count - page, 64 - page % 64);
            uint64_t mask = bit_range(page % 64, bits);
            assert((chunk->free[page / 64] & mask) == (to_free ? 0 : mask));
            chunk->free[page / 64] ^= mask;
            page += bits;
        }
        int change = to_free ? (int)count : -(int)count;
        chunk->free_count = (uint16_t)(chunk->free_count + change);
        __atomic_store_n(&alloc->free_pages, alloc->free_pages + (uint64_t)change,
                         __ATOMIC_RELAXED);
        chunk_requeue(alloc, number, keep || chunk->queue == QUEUE_KEPT);
    }
}

void heap_give(struct alloc *alloc, struct run run)
{
    flip(alloc, run, true, false);
}

uint64_t heap_spare(const struct alloc *alloc, bool may_use_reserve)
{
    uint64_t free_pages = __atomic_load_n(&alloc->free_pages, __ATOMIC_RELAXED);
    return free_pages - (may_use_reserve ? 0 : MIN(free_pages, alloc->reserve_pages));
}

/* The free pages from `first` on, up to `most`. The run enters only chunks that are empty. */
static uint64_t run_length(struct alloc *alloc, uint64_t first, uint64_t most)
{
    uint64_t page = first;
    while (page - first < most && page / CHUNK_PAGES < chunk_count(alloc)) {
        uint32_t number = (uint32_t)(page / CHUNK_PAGES);
        if (page != first && page % CHUNK_PAGES == 0 && !chunk_is_empty(alloc, number))
            break;
        uint64_t used = ~chunk_load(alloc, number)->free[page % CHUNK_PAGES / 64] >> (page % 64);
        page += used ? (uint64_t)__builtin_ctzll(used) : 64 - page % 64;
        if (used)
            break;
    }
    return MIN(page - first, most);
}

static bool take_run(struct alloc *alloc, uint64_t first, uint64_t least, uint64_t most, bool keep,
                     struct run *run)
{
    *run = (struct run){first, run_length(alloc, first, most)};
    if (run->count < least)
        return false;
    flip(alloc, *run, false, keep);
    return true;
}

bool heap_take_at(struct alloc *alloc, const struct extent_wish *wish, struct run *run)
{
    uint64_t first = wish->goal.v / POOL_PAGE;
    uint32_t number = (uint32_t)(first / CHUNK_PAGES);
    if (first == 0 || !pool_holds(alloc->pool, wish->goal, POOL_PAGE))
        return false;
    /* A large file does better in an empty chunk elsewhere than in the start of a used one. */
    if (wish->large && first % CHUNK_PAGES == 0 && !chunk_is_empty(alloc, number))
        return false;
    return take_run(alloc, first, wish->min_pages, wish->pages, wish->large, run);
}

static unsigned order_of(uint64_t pages)
{
    return pages <= 1 ? 0 : 64U - (unsigned)__builtin_clzll(pages - 1);
}

static bool take_buddy(struct alloc *alloc, unsigned order, uint64_t least, uint64_t most,
                       struct run *run)
{
    for (unsigned queue = order; queue < CHUNK_ORDER; queue++) {
        if (alloc->queues[queue].count == 0)
            continue;
        uint32_t number = alloc->queues[queue].first;
        int page = chunk_find_buddy(&alloc->chunks[number], order);
        assert(page >= 0);
        /* Running on into an empty chunk would break it for no need. */
        most = MIN(most, MAX(least, CHUNK_PAGES - (unsigned)page));
        return take_run(alloc, (uint64_t)number * CHUNK_PAGES + (unsigned)page, least, most, false,
                        run);
    }
    return false;
}

/* Searches the whole pool for enough empty chunks in a row. */
static bool take_chunks(struct alloc *alloc, uint64_t least, uint64_t most, struct run *run)
{
    uint64_t in_a_row = 0;
    for (uint32_t number = 0; number < chunk_count(alloc); number++) {
        in_a_row = chunk_is_empty(alloc, number) ? in_a_row + 1 : 0;
        if (in_a_row * CHUNK_PAGES >= least &&
            take_run(alloc, (number + 1 - in_a_row) * CHUNK_PAGES, least, most, false, run))
            return true;
    }
    return false;
}

static bool take_empty(struct alloc *alloc, const struct extent_wish *wish, uint64_t most,
                       struct run *run)
{
    uint32_t number = 0;
    if (!chunk_load_empty(alloc, &number))
        return false;
    uint64_t first = (uint64_t)number * CHUNK_PAGES;
    uint64_t phase = wish->large ? wish->phase % CHUNK_PAGES : 0;
    return take_run(alloc, first + phase, wish->min_pages, most, wish->large, run) ||
           take_run(alloc, first, wish->min_pages, most, wish->large, run) ||
           take_chunks(alloc, wish->min_pages, most, run);
}

/* With no empty chunk left: the largest buddy that there is, if it is enough. */
static bool take_remnant(struct alloc *alloc, const struct extent_wish *wish, uint64_t most,
                         struct run *run)
{
    unsigned order = MIN(order_of(wish->pages), CHUNK_ORDER - 1);
    while (chunk_load_partial(alloc, LOAD_BATCH))
        if (take_buddy(alloc, order, wish->min_pages, most, run))
            return true;
    for (unsigned pass = 0; pass < 2; pass++) {
        for (unsigned lower = order + 1; lower-- > 0 && (2U << lower) > wish->min_pages;)
            if (take_buddy(alloc, lower, wish->min_pages, most, run))
                return true;
        while (alloc->queues[QUEUE_KEPT].count > 0)
            chunk_requeue(alloc, alloc->queues[QUEUE_KEPT].first, false);
    }
    return false;
}

/* Takes what was wished for and, where the free run goes on, up to `most` pages. */
bool heap_take(struct alloc *alloc, const struct extent_wish *wish, uint64_t most, struct run *run)
{
    unsigned order = order_of(wish->pages);
    if (!wish->large && order < CHUNK_ORDER) {
        if (take_buddy(alloc, order, wish->pages, most, run))
            return true;
        if (chunk_load_partial(alloc, LOAD_BATCH) &&
            take_buddy(alloc, order, wish->pages, most, run))
            return true;
    }
    return take_empty(alloc, wish, most, run) || take_remnant(alloc, wish, most, run);
}
