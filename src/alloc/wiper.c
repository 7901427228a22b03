/*
 * Wiping pages on their way back to the heap. The map is the list of what is pending: such pages
 * have the kind SPACE_WIPE from the checkpoint that retires their freeing until a transaction frees
 * them for good, after the last pass. So joining the list needs no space, and no crash loses it.
 */
#include "alloc_private.h"

#include <string.h>

/* One batch shares its three barriers. Its frees fit in a record, and an fsync behind it is short.
 */
#define BATCH_RUNS 1024U
#define BATCH_PAGES (32 * MIB / POOL_PAGE)

struct batch {
    struct tx_note runs[BATCH_RUNS];
    size_t count;
    uint64_t pages;
};

static uint64_t peek(const uint64_t *counter)
{
    return __atomic_load_n(counter, __ATOMIC_ACQUIRE);
}

void wiper_init(struct wiper *wiper)
{
    pthread_mutex_init(&wiper->work_mutex, NULL);
    pthread_mutex_init(&wiper->mutex, NULL);
    pthread_cond_init(&wiper->changed, NULL);
}

void wiper_destroy(struct wiper *wiper)
{
    vec_free(&wiper->queue);
    pthread_cond_destroy(&wiper->changed);
    pthread_mutex_destroy(&wiper->mutex);
    pthread_mutex_destroy(&wiper->work_mutex);
}

/* ---- The passes ---- */

struct notes {
    const struct tx_note *items;
    size_t count;
};

static int cover_taken(const struct pool_pass *pass, void *context)
{
    const struct notes *notes = context;
    for (const struct tx_note *note = notes->items; note < notes->items + notes->count; note++) {
        if (note_takes(note))
            TRY(pool_scramble(pass, OFF(note->at),
                              note->count *
                                  (note->action == NOTE_TAKE_OBJECT ? POOL_LINE : POOL_PAGE)));
    }
    return 0;
}

/* No reader has seen this space, and no record knows of it, so it cannot wait for the thread. */
void wiper_abandoned(void *context, const struct tx_note *notes, size_t count)
{
    struct alloc *alloc = context;
    /* If this fails so has the pool, which then gives the space to nobody. */
    (void)!pool_wipe(alloc->pool, cover_taken, &(struct notes){notes, count});
}

static int cover_batch(const struct pool_pass *pass, void *context)
{
    const struct batch *batch = context;
    for (size_t i = 0; i < batch->count; i++)
        TRY(pool_scramble(pass, OFF(batch->runs[i].at), batch->runs[i].count * POOL_PAGE));
    return 0;
}

static int free_batch(struct alloc *alloc, struct tx *tx, const struct batch *batch)
{
    for (size_t i = 0; i < batch->count; i++)
        TRY(alloc_free_extent(alloc, tx,
                              (struct extent){OFF(batch->runs[i].at), batch->runs[i].count}));
    return 0;
}

/* ---- The queue. The caller of the next two holds its mutex. ---- */

static void batch_copy(const struct wiper *wiper, struct batch *batch)
{
    const struct tx_note *queued = wiper->queue.items;
    batch->count = batch->pages = 0;
    for (size_t i = wiper->next;
         i < wiper->queue.count && batch->count < BATCH_RUNS && batch->pages < BATCH_PAGES; i++) {
        struct tx_note *run = &batch->runs[batch->count++];
        *run = queued[i];
        run->count = (uint32_t)MIN(run->count, BATCH_PAGES - batch->pages);
        batch->pages += run->count;
    }
}

static void batch_done(struct alloc *alloc, const struct batch *batch)
{
    struct wiper *wiper = &alloc->wiper;
    struct tx_note *queued = wiper->queue.items;
    for (size_t i = 0; i < batch->count; i++) {
        struct tx_note *run = &queued[wiper->next];
        run->at += batch->runs[i].count * POOL_PAGE;
        run->count -= batch->runs[i].count;
        if (run->count == 0) {
            wiper->next++;
            __atomic_fetch_sub(&alloc->owed_notes, 1, __ATOMIC_RELAXED);
        }
    }
    if (wiper->next >= wiper->queue.count - wiper->next) {
        wiper->queue.count -= wiper->next;
        memmove(queued, queued + wiper->next, wiper->queue.count * sizeof *queued);
        wiper->next = 0;
    }
    __atomic_fetch_sub(&alloc->owed_pages, batch->pages, __ATOMIC_RELAXED);
    __atomic_fetch_add(&wiper->wiped_pages, batch->pages, __ATOMIC_RELEASE);
}

/* Gives 1 if it has wiped a batch, and 0 if the queue was empty. */
static int wipe_batch(struct alloc *alloc)
{
    struct wiper *wiper = &alloc->wiper;
    struct batch batch;
    pthread_mutex_lock(&wiper->work_mutex);
    pthread_mutex_lock(&wiper->mutex);
    batch_copy(wiper, &batch);
    pthread_mutex_unlock(&wiper->mutex);

    int result = batch.count > 0 ? pool_wipe(alloc->pool, cover_batch, &batch) : 0;
    if (result == 0 && batch.count > 0)
        result = TX_WRITE(alloc->journal, tx, free_batch(alloc, tx, &batch));
    if (result == 0 && batch.count > 0) {
        pthread_mutex_lock(&wiper->mutex);
        batch_done(alloc, &batch);
        pthread_mutex_unlock(&wiper->mutex);
        result = 1;
    }
    pthread_mutex_unlock(&wiper->work_mutex);
    return result;
}

/* Its own thread, since a checkpoint that waited for a large file would miss its deadline. */
static void *run(void *argument)
{
    struct alloc *alloc = argument;
    struct wiper *wiper = &alloc->wiper;
    bool failed = false;
    pthread_mutex_lock(&wiper->mutex);
    while (!wiper->stopping) {
        if (failed || wiper->next == wiper->queue.count) {
            pthread_cond_wait(&wiper->changed, &wiper->mutex);
            failed = false;
            continue;
        }
        pthread_mutex_unlock(&wiper->mutex);
        failed = wipe_batch(alloc) < 0;
        pthread_mutex_lock(&wiper->mutex);
    }
    pthread_mutex_unlock(&wiper->mutex);
    return NULL;
}

bool wiper_add(struct alloc *alloc, const struct tx_note *note)
{
    struct wiper *wiper = &alloc->wiper;
    pthread_mutex_lock(&wiper->mutex);
    struct tx_note *queued = vec_append(&wiper->queue, sizeof *queued, 1);
    if (queued) {
        *queued = *note;
        __atomic_fetch_add(&wiper->queued_pages, note->count, __ATOMIC_RELEASE);
    }
    pthread_mutex_unlock(&wiper->mutex);
    return queued != NULL;
}

void wiper_wake(struct alloc *alloc)
{
    struct wiper *wiper = &alloc->wiper;
    pthread_mutex_lock(&wiper->mutex);
    if (wiper->next < wiper->queue.count && !wiper->manual && !wiper->stopping) {
        /* Without a thread, the work falls to those who need the space, and to the closing. */
        if (!wiper->has_thread)
            wiper->has_thread = thread_start(&wiper->thread, "wiper", run, alloc) == 0;
        pthread_cond_signal(&wiper->changed);
    }
    pthread_mutex_unlock(&wiper->mutex);
}

void wiper_stop(struct wiper *wiper)
{
    pthread_mutex_lock(&wiper->mutex);
    bool has_thread = wiper->has_thread;
    wiper->stopping = true;
    wiper->has_thread = false;
    pthread_cond_signal(&wiper->changed);
    pthread_mutex_unlock(&wiper->mutex);
    if (has_thread)
        pthread_join(wiper->thread, NULL);
}

int wiper_help(void *context, bool all)
{
    struct alloc *alloc = context;
    struct wiper *wiper = &alloc->wiper;
    uint64_t before = peek(&wiper->wiped_pages);
    uint64_t goal = MIN(peek(&wiper->queued_pages), all ? UINT64_MAX : before + 1);
    while (!alloc->pool->options.inspect && peek(&wiper->wiped_pages) < goal)
        TRY(wipe_batch(alloc));
    /* The thread may have ended a batch since the caller's checkpoint. */
    return peek(&wiper->wiped_pages) > 0 && peek(&alloc->owed_notes) > 0;
}

/* ---- What the last owner left ---- */

static void resume_run(struct alloc *alloc, struct run run)
{
    struct tx_note note = {.at = run.first * POOL_PAGE, .count = (uint32_t)run.count};
    __atomic_fetch_add(&alloc->wiper.given_pages, run.count, __ATOMIC_RELAXED);
    if (run.count == 0 || !wiper_add(alloc, &note))
        return;
    __atomic_fetch_add(&alloc->owed_notes, 1, __ATOMIC_RELAXED);
    __atomic_fetch_add(&alloc->owed_pages, run.count, __ATOMIC_RELAXED);
}

void wiper_resume_chunk(struct alloc *alloc, const struct map *map, uint32_t number)
{
    struct run run = {(uint64_t)number * CHUNK_PAGES, 0};
    for (uint64_t page = run.first; page / CHUNK_PAGES == number; page++) {
        uint64_t values[2];
        if (map_read_page(map, page, values) && map_awaits_wipe(values) &&
            map_allows(alloc->pool, OFF(page * POOL_PAGE), POOL_PAGE)) {
            run.count++;
        } else {
            resume_run(alloc, run);
            run = (struct run){page + 1, 0};
        }
    }
    resume_run(alloc, run);
}

/* ---- For the layers above ---- */

void store_wipes(struct store *store, struct store_wipes *wipes)
{
    const struct wiper *wiper = &store->alloc->wiper;
    struct journal_stats journal;
    journal_stats(store->journal, &journal);
    /* The lower count first, so that the difference is never negative. */
    uint64_t wiped = peek(&wiper->wiped_pages);
    *wipes = (struct store_wipes){
        .pending_bytes = (peek(&wiper->given_pages) - wiped) * POOL_PAGE,
        .pending_records = journal.secret_commits,
        .wiped_bytes = wiped * POOL_PAGE,
        .wiped_journal_bytes = journal.wiped_bytes,
    };
}

int store_finish_wipes(struct store *store)
{
    struct store_wipes wipes;
    store_wipes(store, &wipes);
    if (wipes.pending_bytes == 0 && wipes.pending_records == 0)
        return 0;
    if (store->pool->options.inspect)
        return -EROFS;
    TRY(journal_reclaim(store->journal));
    /* Pages that there was no memory to queue wait in the map for the pool's next owner. */
    uint64_t goal = wipes.wiped_bytes + wipes.pending_bytes;
    store_wipes(store, &wipes);
    return wipes.wiped_bytes < goal ? -ENOMEM : 0;
}
