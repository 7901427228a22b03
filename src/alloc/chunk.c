/* Chunks in DRAM: loading them from the map, their buddies, and the queues in which they wait. */
#include "alloc_private.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define NO_CHUNK UINT32_MAX
/* So many large files can grow at once without others taking the rest of their chunks. */
#define KEPT_MAX 64U

/* A bit at the start of each wholly free, aligned block of 2^order pages, for orders up to 6. */
static uint64_t buddies_in(uint64_t word, unsigned order)
{
    static const uint64_t starts[] = {0x5555555555555555U, 0x1111111111111111U,
                                      0x0101010101010101U, 0x0001000100010001U,
                                      0x0000000100000001U, 0x0000000000000001U};
    for (unsigned step = 0; step < order && step < COUNT_OF(starts) && word; step++)
        word &= word >> (1U << step) & starts[step];
    return word;
}

static int find_buddy(const struct chunk *chunk, unsigned order)
{
    unsigned span = order > 6 ? 1U << (order - 6) : 1;
    for (unsigned step = 0; step < CHUNK_WORDS; step += span) {
        unsigned word = (chunk->cursor / span * span + step) % CHUNK_WORDS;
        uint64_t found = chunk->free[word];
        for (unsigned more = 1; more < span; more++)
            found &= chunk->free[word + more];
        found = buddies_in(found, order);
        if (found)
            return (int)word * 64 + __builtin_ctzll(found);
    }
    return -1;
}

/* The page within the chunk, or -1. Searches go round the chunk, which spreads its wear. */
int chunk_find_buddy(struct chunk *chunk, unsigned order)
{
    int page = find_buddy(chunk, order);
    if (page >= 0)
        chunk->cursor = (uint8_t)(page / 64);
    return page;
}

static unsigned queue_for(const struct chunk *chunk, bool keep)
{
    if (chunk->free_count == 0)
        return QUEUE_NONE;
    if (chunk->free_count == CHUNK_PAGES)
        return QUEUE_EMPTY;
    if (keep)
        return QUEUE_KEPT;
    unsigned order = 31U - (unsigned)__builtin_clz(chunk->free_count);
    while (order > 0 && find_buddy(chunk, order) < 0)
        order--;
    return order;
}

static void dequeue(struct alloc *alloc, struct chunk *chunk)
{
    struct chunk_queue *queue = &alloc->queues[chunk->queue];
    *(chunk->previous == NO_CHUNK ? &queue->first : &alloc->chunks[chunk->previous].next) =
        chunk->next;
    *(chunk->next == NO_CHUNK ? &queue->last : &alloc->chunks[chunk->next].previous) =
        chunk->previous;
    queue->count--;
}

static void move_to_queue(struct alloc *alloc, uint32_t number, bool keep)
{
    struct chunk *chunk = &alloc->chunks[number];
    unsigned wanted = queue_for(chunk, keep);
    if (wanted == chunk->queue)
        return;
    if (chunk->queue != QUEUE_NONE)
        dequeue(alloc, chunk);
    chunk->queue = (uint8_t)wanted;
    if (wanted == QUEUE_NONE)
        return;
    struct chunk_queue *queue = &alloc->queues[wanted];
    chunk->previous = queue->count ? queue->last : NO_CHUNK;
    chunk->next = NO_CHUNK;
    *(queue->count ? &alloc->chunks[queue->last].next : &queue->first) = number;
    queue->last = number;
    queue->count++;
}

void chunk_requeue(struct alloc *alloc, uint32_t number, bool keep)
{
    move_to_queue(alloc, number, keep);
    if (alloc->queues[QUEUE_KEPT].count > KEPT_MAX)
        move_to_queue(alloc, alloc->queues[QUEUE_KEPT].first, false);
}

static void report_damage(const struct alloc *alloc, const char *what, uint32_t number)
{
    if (!alloc->tolerant)
        (void)pool_fail(alloc->pool, "the allocator's %s for offset %" PRIu64 " is damaged", what,
                        number * POOL_CHUNK);
}

static uint64_t free_by_summary(const struct map *map, uint32_t number)
{
    uint64_t summary = 0;
    return map_read_summary(map, number, &summary) ? CHUNK_PAGES - (summary & SUMMARY_USED_MASK)
                                                   : 0;
}

/* Zeroed words would pass for free pages, so the summary has to agree with them. */
static bool read_chunk(const struct map *map, uint32_t number, struct chunk *chunk)
{
    uint64_t summary = 0;
    if (!map_read_summary(map, number, &summary))
        return false;
    if (summary == 0) {
        memset(chunk->free, 0xff, sizeof chunk->free);
        return map_chunk_is_blank(map, number) &&
               map_allows(map->pool, OFF(number * POOL_CHUNK), POOL_CHUNK);
    }
    for (unsigned index = 0; index < CHUNK_PAGES; index++) {
        uint64_t page = (uint64_t)number * CHUNK_PAGES + index;
        uint64_t values[2];
        struct page_info info;
        if (!map_read_page(map, page, values) || !map_parse(values, &info) ||
            (info.kind == SPACE_SYSTEM) == map_allows(map->pool, OFF(page * POOL_PAGE), POOL_PAGE))
            return false;
        if (info.kind == SPACE_FREE)
            chunk->free[index / 64] |= (uint64_t)1 << (index % 64);
    }
    return summary == map_summarise(map, number);
}

static void adopt_slabs(struct alloc *alloc, const struct map *map, uint32_t number)
{
    for (unsigned index = 0; index < CHUNK_PAGES; index++) {
        uint64_t page = (uint64_t)number * CHUNK_PAGES + index;
        uint64_t values[2];
        struct page_info info;
        if (!map_read_page(map, page, values) || !map_parse(values, &info) ||
            info.kind != SPACE_SLAB)
            continue;
        /* Short of memory, the slab's room lies idle until the pool is next opened. */
        unsigned lines = info.object_size / POOL_LINE;
        if (slab_adopt(alloc, page, info.object_kind, lines) == 0)
            slab_give(alloc, page, slab_all(lines) & ~info.objects);
    }
}

struct chunk *chunk_load(struct alloc *alloc, uint32_t number)
{
    struct chunk *chunk = &alloc->chunks[number];
    if (chunk->loaded)
        return chunk;
    struct map map = map_of(alloc->pool);
    chunk->queue = QUEUE_NONE;
    if (read_chunk(&map, number, chunk)) {
        chunk->free_count = (uint16_t)free_by_summary(&map, number);
        if (chunk->free_count < CHUNK_PAGES)
            adopt_slabs(alloc, &map, number);
        chunk_requeue(alloc, number, false);
    } else {
        memset(chunk->free, 0, sizeof chunk->free);
        chunk->distrusted = true;
        uint64_t lost = MIN(alloc->free_pages, free_by_summary(&map, number));
        __atomic_store_n(&alloc->free_pages, alloc->free_pages - lost, __ATOMIC_RELAXED);
        report_damage(alloc, "map", number);
    }
    __atomic_store_n(&chunk->loaded, true, __ATOMIC_RELEASE);
    return chunk;
}

/* Loads some chunks that are partly in use. False if none was left. */
bool chunk_load_partial(struct alloc *alloc, unsigned most)
{
    struct map map = map_of(alloc->pool);
    unsigned loaded = 0;
    for (; loaded < most && alloc->next_partial < chunk_count(alloc); alloc->next_partial++) {
        uint64_t summary = 0;
        if (!alloc->chunks[alloc->next_partial].loaded &&
            map_read_summary(&map, alloc->next_partial, &summary) && summary != 0 &&
            (summary & ~(uint64_t)SUMMARY_WIPE) != CHUNK_PAGES) {
            (void)chunk_load(alloc, alloc->next_partial);
            loaded++;
        }
    }
    return loaded > 0;
}

bool chunk_is_empty(const struct alloc *alloc, uint32_t number)
{
    const struct chunk *chunk = &alloc->chunks[number];
    struct map map = map_of(alloc->pool);
    return (chunk->loaded ? chunk->free_count : free_by_summary(&map, number)) == CHUNK_PAGES;
}

/* The chunk that has been empty longest: those that were so at opening come first. */
bool chunk_load_empty(struct alloc *alloc, uint32_t *number)
{
    for (; alloc->next_empty < chunk_count(alloc); alloc->next_empty++) {
        *number = alloc->next_empty;
        if (!alloc->chunks[*number].loaded && chunk_is_empty(alloc, *number) &&
            !chunk_load(alloc, *number)->distrusted)
            return true;
    }
    *number = alloc->queues[QUEUE_EMPTY].first;
    return alloc->queues[QUEUE_EMPTY].count > 0;
}

/* Reads the summary, and nothing else of the map. */
void chunks_start(struct alloc *alloc, bool resume_wipes)
{
    struct map map = map_of(alloc->pool);
    alloc->free_pages = 0;
    for (uint32_t number = 0; number < chunk_count(alloc); number++) {
        uint64_t summary = 0;
        if (!map_read_summary(&map, number, &summary)) {
            report_damage(alloc, "summary", number);
            continue;
        }
        alloc->free_pages += CHUNK_PAGES - (summary & SUMMARY_USED_MASK);
        if (resume_wipes && summary & SUMMARY_WIPE)
            wiper_resume_chunk(alloc, &map, number);
    }
}

void chunks_forget(struct alloc *alloc)
{
    for (uint32_t number = 0; number < chunk_count(alloc); number++) {
        struct chunk *chunk = &alloc->chunks[number];
        if (chunk->loaded) {
            free(chunk->slabs);
            *chunk = (struct chunk){0};
        }
    }
    for (unsigned kind = 0; kind < SPACE_KINDS; kind++)
        for (unsigned size = 0; size < SLAB_CLASSES; size++)
            vec_free(&alloc->slab_queues[kind][size].pages);
    memset(alloc->slab_queues, 0, sizeof alloc->slab_queues);
    memset(alloc->queues, 0, sizeof alloc->queues);
    alloc->next_empty = alloc->next_partial = 0;
}
