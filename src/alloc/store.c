/* The store: a pool, its journal and its allocator, opened, grown and closed together. */
#include "alloc_private.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

/* Enough for the record of the largest overwrite that a mount sends. */
#define RESERVE_MIN (2 * MIB)
#define RESERVE_MAX (16 * MIB)

static size_t chunks_size(const struct pool *pool)
{
    return divide_up(pool->size_max, POOL_CHUNK) * sizeof(struct chunk);
}

static struct alloc *alloc_new(struct pool *pool, const struct store_options *options)
{
    struct alloc *alloc = aligned_alloc(_Alignof(struct alloc), sizeof *alloc);
    if (!alloc)
        return NULL;
    memset(alloc, 0, sizeof *alloc);
    /* Sized for the largest that the pool may grow to, and touched only where chunks are loaded. */
    alloc->chunks = mmap(NULL, chunks_size(pool), PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (alloc->chunks == MAP_FAILED) {
        free(alloc);
        return NULL;
    }
    alloc->pool = pool;
    alloc->tolerant = options->pool.inspect || options->journal.salvage;
    alloc->reserve_pages = MIN(RESERVE_MAX, MAX(RESERVE_MIN, pool_size(pool) / 512)) / POOL_PAGE;
    for (unsigned lane = 0; lane < POOL_LANES_MAX; lane++)
        pthread_mutex_init(&alloc->stashes[lane].mutex, NULL);
    pthread_mutex_init(&alloc->heap_mutex, NULL);
    pthread_mutex_init(&alloc->retired_mutex, NULL);
    pthread_mutex_init(&alloc->release_mutex, NULL);
    wiper_init(&alloc->wiper);
    alloc->wiper.manual = options->journal.manual || options->pool.inspect;
    return alloc;
}

static void alloc_delete(struct alloc *alloc)
{
    if (!alloc)
        return;
    chunks_forget(alloc);
    munmap(alloc->chunks, chunks_size(alloc->pool));
    vec_free(&alloc->replayed);
    vec_free(&alloc->touched);
    vec_free(&alloc->retired);
    for (unsigned lane = 0; lane < POOL_LANES_MAX; lane++)
        pthread_mutex_destroy(&alloc->stashes[lane].mutex);
    pthread_mutex_destroy(&alloc->heap_mutex);
    pthread_mutex_destroy(&alloc->retired_mutex);
    pthread_mutex_destroy(&alloc->release_mutex);
    wiper_destroy(&alloc->wiper);
    free(alloc);
}

void store_drop(struct store *store)
{
    if (store->alloc)
        wiper_stop(&store->alloc->wiper);
    journal_drop(store->journal);
    alloc_delete(store->alloc);
    pool_close(store->pool);
    *store = (struct store){0};
}

int store_close(struct store *store)
{
    pool_announce_close(store->pool);
    wiper_stop(&store->alloc->wiper);
    int wiped = store->pool->options.inspect ? 0 : store_finish_wipes(store);
    int result = journal_close(store->journal);
    store->journal = NULL;
    store_drop(store);
    return result < 0 ? result : wiped;
}

static int assemble(struct store *store, const struct store_options *options, struct error *error)
{
    store->alloc = alloc_new(store->pool, options);
    if (!store->alloc)
        return error_set(error, -ENOMEM, "cannot open pool '%s': %s", pool_name(store->pool),
                         strerror(ENOMEM));
    struct journal_space space = alloc_as_space(store->alloc);
    TRY(journal_open(store->pool, &space, &options->journal, &store->journal, error));
    store->alloc->journal = store->journal;
    /* A map that is to be repaired may wrongly doom a page, so the wipes wait for its rebuilding.
     */
    chunks_start(store->alloc, !options->journal.salvage || options->pool.inspect);
    wiper_wake(store->alloc);
    return 0;
}

int store_open(struct store *store, const char *path, const struct store_options *options,
               struct error *error)
{
    *store = (struct store){0};
    TRY(pool_open(path, &options->pool, &store->pool, error));
    int result = assemble(store, options, error);
    if (result < 0)
        store_drop(store);
    return result;
}

static int format(struct pool *pool)
{
    struct map map = map_of(pool);
    TRY(map_fill(&map, map_header_run(pool), SPACE_SYSTEM));
    TRY(map_fill(&map, map_own_run(pool), SPACE_SYSTEM));
    return journal_format(pool);
}

int store_create(struct store *store, const char *path, const struct pool_recipe *recipe,
                 const struct store_options *options, struct error *error)
{
    *store = (struct store){0};
    TRY(pool_create(path, recipe, &options->pool, &store->pool, error));
    int result = format(store->pool);
    if (result < 0)
        (void)error_set(error, result, "cannot format pool '%s': %s", pool_name(store->pool),
                        strerror(-result));
    else
        result = assemble(store, options, error);
    if (result < 0)
        store_drop(store);
    return result;
}

int store_publish(struct store *store)
{
    TRY(journal_checkpoint(store->journal));
    return pool_publish(store->pool);
}

/* ---- Growing: a larger map is written in the new space, and the superblocks switch to it. ---- */

static int copy_chunk(const struct map *from, const struct map *to, uint32_t number)
{
    if (map_chunk_is_blank(from, number))
        return 0;
    for (uint64_t page = (uint64_t)number * CHUNK_PAGES; page / CHUNK_PAGES == number; page++) {
        uint64_t values[2];
        if (!map_read_page(from, page, values))
            return -EUCLEAN;
        TRY(map_write(to, page, 0, values[0]));
        TRY(map_write(to, page, 1, values[1]));
    }
    return map_settle(to, number, 0, CHUNK_PAGES);
}

static int switch_maps(struct alloc *alloc, uint64_t size)
{
    struct pool *pool = alloc->pool;
    uint64_t old_size = pool_size(pool);
    struct map old_map = map_of(pool);
    struct map new_map = map_at(pool, OFF(old_size), size);
    struct run old_run = map_own_run(pool);
    struct run new_run = {old_size / POOL_PAGE, pool_map_size(size) / POOL_PAGE};

    /* An earlier attempt may have left a part of its map. */
    TRY(pool_write(pool, new_map.summary, NULL, pool_map_size(size)));
    /* A crash from here until the superblocks are written leaves the old size. */
    pool_fence(pool, POINT_OTHER);
    for (uint32_t number = 0; number < chunk_count(alloc); number++)
        TRY(copy_chunk(&old_map, &new_map, number));
    TRY(map_fill(&new_map, old_run, 0));
    TRY(map_fill(&new_map, new_run, SPACE_SYSTEM));

    pthread_mutex_lock(&alloc->heap_mutex);
    for (uint64_t page = old_run.first; page < old_run.first + old_run.count; page++)
        (void)chunk_load(alloc, (uint32_t)(page / CHUNK_PAGES));
    int result = pool_publish_growth(pool, size, new_map.summary);
    if (result == 0) {
        uint64_t added = (size - old_size) / POOL_PAGE - new_run.count;
        __atomic_store_n(&alloc->free_pages, alloc->free_pages + added, __ATOMIC_RELAXED);
        heap_give(alloc, old_run);
    }
    pthread_mutex_unlock(&alloc->heap_mutex);
    return result;
}

static int grow(struct store *store, uint64_t size, struct error *error)
{
    struct pool *pool = store->pool;
    uint64_t old_size = pool_size(pool);
    size = round_down(size, POOL_CHUNK);
    if (size == old_size)
        return 0;
    if (size < old_size)
        return error_set(error, -EINVAL, "pool '%s' has %s and cannot shrink; give a larger size",
                         pool_name(pool), SIZE_TEXT(old_size));
    if (size <= POOL_SIZE_MAX && size - old_size < pool_map_size(size))
        return error_set(error, -EINVAL,
                         "pool '%s' must grow by at least %s, to hold its larger map; give a "
                         "larger size",
                         pool_name(pool), SIZE_TEXT(round_up(old_size / 250, POOL_CHUNK)));
    TRY(pool_extend(pool, size, error));
    int result = journal_freeze(store->journal);
    if (result == 0) {
        result = switch_maps(store->alloc, size);
        journal_thaw(store->journal);
    }
    if (result < 0)
        return error_set(error, result, "cannot grow pool '%s': %s; run fsck.adaptfs",
                         pool_name(pool), strerror(-result));
    return 0;
}

int store_grow(struct store *store, uint64_t size, struct error *error)
{
    if (__atomic_exchange_n(&store->alloc->growing, true, __ATOMIC_ACQUIRE))
        return error_set(error, -EBUSY, "pool '%s' is growing already; wait for that to finish",
                         pool_name(store->pool));
    int result = grow(store, size, error);
    __atomic_store_n(&store->alloc->growing, false, __ATOMIC_RELEASE);
    return result;
}
