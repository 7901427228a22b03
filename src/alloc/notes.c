/* What becomes of a transaction's notes: replay into the map, and the return of freed space. */
#include "alloc_private.h"

#include <inttypes.h>
#include <string.h>

/* Freed pages that bring a checkpoint forward, at most: fewer when little else is free. */
#define OWED_PAGES_MAX (GIB / POOL_PAGE)
#define OWED_PAGES_MIN (MIB / POOL_PAGE)
/* Notes released under one hold of the heap's mutex. */
#define RELEASE_BATCH 64U

static bool is_object(const struct tx_note *note)
{
    return note->action == NOTE_TAKE_OBJECT || note->action == NOTE_FREE_OBJECT;
}

static bool frees(const struct tx_note *note)
{
    return note->action == NOTE_FREE_PAGES || note->action == NOTE_FREE_OBJECT ||
           note->action == NOTE_LEND_PAGES;
}

static bool wipes(const struct tx_note *note)
{
    return frees(note) && !is_object(note) && note->kind == SPACE_WIPE;
}

static unsigned object_number(const struct tx_note *note)
{
    return (unsigned)(note->at % POOL_PAGE / POOL_LINE / note->count);
}

static void give(struct alloc *alloc, const struct tx_note *note)
{
    if (is_object(note))
        slab_give(alloc, note->at / POOL_PAGE, (uint64_t)1 << object_number(note));
    else
        heap_give(alloc, (struct run){note->at / POOL_PAGE, note->count});
}

void note_give_back(struct alloc *alloc, const struct tx_note *note)
{
    pthread_mutex_lock(&alloc->heap_mutex);
    give(alloc, note);
    pthread_mutex_unlock(&alloc->heap_mutex);
}

static void ended(void *context, const struct tx_note *note, bool committed)
{
    struct alloc *alloc = context;
    if (!committed) {
        if (note_takes(note))
            note_give_back(alloc, note);
        return;
    }
    if (!frees(note))
        return;
    __atomic_fetch_add(&alloc->owed_notes, 1, __ATOMIC_RELAXED);
    if (is_object(note))
        return;
    if (wipes(note))
        __atomic_fetch_add(&alloc->wiper.given_pages, note->count, __ATOMIC_RELAXED);
    uint64_t owed = __atomic_add_fetch(&alloc->owed_pages, note->count, __ATOMIC_RELAXED);
    if (owed > MIN(OWED_PAGES_MAX, MAX(OWED_PAGES_MIN, heap_spare(alloc, false) / 4)))
        journal_hurry(alloc->journal);
}

/* ---- Replay ---- */

static bool has_sound_shape(const struct pool *pool, const struct tx_note *note)
{
    bool takes = !frees(note);
    if (note->action < NOTE_TAKE_PAGES || note->action > NOTE_LEND_PAGES ||
        note->owner >> SNODE_BITS != 0 ||
        (takes && (note->kind <= SPACE_SLAB || note->kind >= SPACE_WIPE)))
        return false;
    if (is_object(note))
        return slab_is_placed(OFF(note->at), note->count) &&
               map_allows(pool, OFF(note->at), note->count * POOL_LINE);
    return note->at % POOL_PAGE == 0 && map_allows(pool, OFF(note->at), note->count * POOL_PAGE);
}

/*
 * A chunk is loaded before its map changes. Loaded later, it would offer pages whose freeing is not
 * yet retired.
 */
static void load_chunks(struct alloc *alloc, struct run run)
{
    uint64_t last = (run.first + run.count - 1) / CHUNK_PAGES;
    for (uint64_t number = run.first / CHUNK_PAGES; number <= last; number++) {
        if (!__atomic_load_n(&alloc->chunks[number].loaded, __ATOMIC_ACQUIRE)) {
            pthread_mutex_lock(&alloc->heap_mutex);
            (void)chunk_load(alloc, (uint32_t)number);
            pthread_mutex_unlock(&alloc->heap_mutex);
        }
    }
}

static int touch_chunks(struct alloc *alloc, const struct map *map, struct run run)
{
    while (run.count > 0) {
        uint32_t number = (uint32_t)(run.first / CHUNK_PAGES);
        struct chunk *chunk = &alloc->chunks[number];
        uint16_t from = run.first % CHUNK_PAGES;
        uint16_t to = (uint16_t)MIN(from + run.count, CHUNK_PAGES);
        run = (struct run){run.first + (uint64_t)(to - from), run.count - (uint64_t)(to - from)};
        if (chunk->touched_to == 0) {
            uint32_t *touched = vec_append(&alloc->touched, sizeof *touched, 1);
            if (!touched) {
                TRY(map_settle(map, number, from, to));
                continue;
            }
            *touched = number;
            chunk->touched_from = from;
        }
        chunk->touched_from = MIN(chunk->touched_from, from);
        chunk->touched_to = MAX(chunk->touched_to, to);
    }
    return 0;
}

static int refuse(const struct alloc *alloc, const struct tx_note *note, uint64_t page)
{
    return pool_fail(alloc->pool,
                     "space at offset %" PRIu64 " was %s, which the allocator's map contradicts",
                     MAX(note->at, page * POOL_PAGE), frees(note) ? "freed" : "allocated");
}

/* Recovery may find any part of a note applied already, so only a checkpoint is strict. */
static int replay_pages(const struct alloc *alloc, const struct map *map,
                        const struct tx_note *note, struct run run)
{
    uint64_t value = frees(note) && !wipes(note) ? 0 : page_word(note->kind, SNODE(note->owner));
    for (uint64_t page = run.first; page < run.first + run.count; page++) {
        uint64_t old[2];
        bool sound = map_read_page(map, page, old) && old[1] == 0 &&
                     (note_takes(note) ? old[0] == 0 : (old[0] & PAGE_KIND_MASK) > SPACE_SLAB);
        if (!sound && alloc->journal)
            return refuse(alloc, note, page);
        TRY(map_write(map, page, 0, value));
    }
    return 0;
}

static int replay_object(const struct alloc *alloc, const struct map *map,
                         const struct tx_note *note)
{
    uint64_t page = note->at / POOL_PAGE;
    unsigned half = object_number(note) / SLAB_WORD_OBJECTS;
    uint64_t bit = (uint64_t)1 << (SLAB_BITS_SHIFT + object_number(note) % SLAB_WORD_OBJECTS);
    uint64_t old[2];
    bool sound = map_read_page(map, page, old);
    uint64_t word = old[half];
    if (word != 0 && ((word & PAGE_KIND_MASK) != SPACE_SLAB ||
                      (word & SLAB_HEAD_MASK) >> SLAB_LINES_SHIFT != note->count))
        sound = false;
    if (alloc->journal && (!sound || ((word & bit) != 0) != frees(note)))
        return refuse(alloc, note, page);
    if (!sound)
        return 0; /* left for the checker to find */
    if (frees(note))
        word = (word & ~bit) >> SLAB_BITS_SHIFT ? word & ~bit : 0;
    else
        word = (word & ~(uint64_t)SLAB_HEAD_MASK) | slab_head(note->kind, note->count) | bit;
    return map_write(map, page, half, word);
}

static void settle_debt(struct alloc *alloc, const struct tx_note *note)
{
    __atomic_fetch_sub(&alloc->owed_notes, 1, __ATOMIC_RELAXED);
    if (!is_object(note))
        __atomic_fetch_sub(&alloc->owed_pages, note->count, __ATOMIC_RELAXED);
}

static int replay(void *context, const struct tx_note *note)
{
    struct alloc *alloc = context;
    if (!has_sound_shape(alloc->pool, note))
        return -EUCLEAN;
    if (note->action != NOTE_LEND_PAGES || wipes(note)) {
        struct map map = map_of(alloc->pool);
        struct run run = {note->at / POOL_PAGE, is_object(note) ? 1 : note->count};
        if (alloc->journal)
            load_chunks(alloc, run);
        TRY(is_object(note) ? replay_object(alloc, &map, note)
                            : replay_pages(alloc, &map, note, run));
        TRY(touch_chunks(alloc, &map, run));
    }
    if (alloc->journal && frees(note)) {
        /* Short of memory, the space lies idle until the pool is next opened. */
        struct tx_note *kept = vec_append(&alloc->replayed, sizeof *kept, 1);
        if (kept)
            *kept = *note;
        else
            settle_debt(alloc, note);
    }
    return 0;
}

static int settle(void *context)
{
    struct alloc *alloc = context;
    struct map map = map_of(alloc->pool);
    while (alloc->touched.count > 0) {
        uint32_t number = ((const uint32_t *)alloc->touched.items)[--alloc->touched.count];
        struct chunk *chunk = &alloc->chunks[number];
        TRY(map_settle(&map, number, chunk->touched_from, chunk->touched_to));
        chunk->touched_to = 0;
    }
    return 0;
}

/* ---- Release ---- */

static void retired(void *context)
{
    struct alloc *alloc = context;
    struct vec *replayed = &alloc->replayed;
    pthread_mutex_lock(&alloc->retired_mutex);
    if (alloc->retired.count == 0) {
        struct vec empty = alloc->retired;
        alloc->retired = *replayed;
        *replayed = empty;
    } else if (replayed->count > 0) {
        /* Short of memory, they go with the next checkpoint's. */
        void *room = vec_append(&alloc->retired, sizeof(struct tx_note), replayed->count);
        if (room) {
            memcpy(room, replayed->items, replayed->count * sizeof(struct tx_note));
            replayed->count = 0;
        }
    }
    pthread_mutex_unlock(&alloc->retired_mutex);
}

static void release(void *context)
{
    struct alloc *alloc = context;
    /* A second caller waits here, so that it too finds the space free when it returns. */
    pthread_mutex_lock(&alloc->release_mutex);
    pthread_mutex_lock(&alloc->retired_mutex);
    struct vec batch = alloc->retired;
    alloc->retired = (struct vec){0};
    pthread_mutex_unlock(&alloc->retired_mutex);

    if (batch.count > 0)
        rcu_wait();
    const struct tx_note *notes = batch.items;
    for (size_t done = 0; done < batch.count;) {
        pthread_mutex_lock(&alloc->heap_mutex);
        for (size_t end = MIN(batch.count, done + RELEASE_BATCH); done < end; done++) {
            if (!wipes(&notes[done]))
                give(alloc, &notes[done]);
            else if (wiper_add(alloc, &notes[done]))
                continue;
            settle_debt(alloc, &notes[done]);
        }
        pthread_mutex_unlock(&alloc->heap_mutex);
    }
    pthread_mutex_unlock(&alloc->release_mutex);
    vec_free(&batch);
    wiper_wake(alloc);
}

static bool scavenge(void *context)
{
    struct alloc *alloc = context;
    if (__atomic_exchange_n(&alloc->failure_injected, false, __ATOMIC_RELAXED))
        return false;
    bool drained = stashes_drain(alloc, false);
    if (__atomic_load_n(&alloc->owed_notes, __ATOMIC_RELAXED) > 0 || drained)
        return true;
    /* Space may have come back between the failure and now. */
    return heap_spare(alloc, false) > 0;
}

struct journal_space alloc_as_space(struct alloc *alloc)
{
    return (struct journal_space){alloc,   ended,    replay,     settle,          retired,
                                  release, scavenge, alloc_lend, wiper_abandoned, wiper_help};
}
