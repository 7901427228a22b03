/* The slab allocator: pages cut into objects of one size and kind. */
#include "alloc_private.h"

#include <stdlib.h>
#include <string.h>

#define SLAB_LOAD_BATCH 8U

/* In lines: for each number of objects in a page, the largest size that gives it. */
static const uint8_t CLASS_LINES[SLAB_CLASSES] = {1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 16, 21, 32};

unsigned slab_class(unsigned lines)
{
    unsigned size = MIN(lines, 10) - 1;
    while (CLASS_LINES[size] < lines)
        size++;
    return size;
}

unsigned slab_lines(uint64_t size)
{
    return CLASS_LINES[slab_class((unsigned)MAX(1, divide_up(size, POOL_LINE)))];
}

uint64_t alloc_capacity(uint64_t size)
{
    return size <= ALLOC_SLAB_MAX ? slab_lines(size) * POOL_LINE : round_up(size, POOL_PAGE);
}

/* Whether an object of so many lines, perhaps named by a damaged pool, can start here. */
bool slab_is_placed(pool_off at, unsigned lines)
{
    uint64_t size = lines * POOL_LINE;
    return lines > 0 && size <= ALLOC_SLAB_MAX && slab_lines(size) == lines &&
           at.v % POOL_PAGE % size == 0 && at.v % POOL_PAGE + size <= POOL_PAGE;
}

static struct slab *slab_at(const struct alloc *alloc, uint64_t page)
{
    struct slab *slabs = alloc->chunks[page / CHUNK_PAGES].slabs;
    return slabs && slabs[page % CHUNK_PAGES].lines ? &slabs[page % CHUNK_PAGES] : NULL;
}

/* Makes a page a slab, with none of its objects free. */
int slab_adopt(struct alloc *alloc, uint64_t page, enum space_kind kind, unsigned lines)
{
    struct chunk *chunk = &alloc->chunks[page / CHUNK_PAGES];
    if (!chunk->slabs)
        chunk->slabs = calloc(CHUNK_PAGES, sizeof *chunk->slabs);
    if (!chunk->slabs)
        return -ENOMEM;
    chunk->slabs[page % CHUNK_PAGES] = (struct slab){0, (uint8_t)lines, (uint8_t)kind};
    chunk->slab_count++;
    return 0;
}

static void enqueue(struct slab_queue *queue, uint64_t page)
{
    uint32_t *pages = queue->pages.items;
    if (queue->next > queue->pages.count / 2) {
        queue->pages.count -= queue->next;
        memmove(pages, pages + queue->next, queue->pages.count * sizeof *pages);
        queue->next = 0;
    }
    /* Short of memory, the slab's room lies idle until all of it is free. */
    uint32_t *last = vec_append(&queue->pages, sizeof *last, 1);
    if (last)
        *last = (uint32_t)page;
}

void slab_give(struct alloc *alloc, uint64_t page, uint64_t objects)
{
    struct slab *slab = slab_at(alloc, page);
    if (!slab || objects == 0)
        return;
    bool had_room = slab->free != 0;
    slab->free |= objects;
    if (slab->free != slab_all(slab->lines)) {
        if (!had_room)
            enqueue(&alloc->slab_queues[slab->kind][slab_class(slab->lines)], page);
        return;
    }
    struct chunk *chunk = &alloc->chunks[page / CHUNK_PAGES];
    *slab = (struct slab){0};
    if (--chunk->slab_count == 0) {
        free(chunk->slabs);
        chunk->slabs = NULL;
    }
    heap_give(alloc, (struct run){page, 1});
}

static bool take_used_slab(struct alloc *alloc, enum space_kind kind, unsigned lines,
                           struct slab_stash *stash)
{
    struct slab_queue *queue = &alloc->slab_queues[kind][slab_class(lines)];
    while (queue->next < queue->pages.count) {
        uint64_t page = ((const uint32_t *)queue->pages.items)[queue->next++];
        struct slab *slab = slab_at(alloc, page);
        if (slab && slab->free && slab->lines == lines && slab->kind == kind) {
            *stash = (struct slab_stash){page, slab->free};
            slab->free = 0;
            return true;
        }
    }
    return false;
}

/* Gives a stash all the room of one slab: the one that has had room longest, or a new one. */
int slab_refill(struct alloc *alloc, enum space_kind kind, unsigned lines, bool may_use_reserve,
                struct slab_stash *stash)
{
    bool has_pages = heap_spare(alloc, may_use_reserve) > 0;
    if (take_used_slab(alloc, kind, lines, stash))
        return 0;
    while (chunk_load_partial(alloc, SLAB_LOAD_BATCH)) {
        if (take_used_slab(alloc, kind, lines, stash))
            return 0;
        if (has_pages)
            break;
    }
    struct run run;
    if (!has_pages || !heap_take(alloc, &(struct extent_wish){.pages = 1, .min_pages = 1}, 1, &run))
        return -ENOSPC;
    if (slab_adopt(alloc, run.first, kind, lines) < 0) {
        heap_give(alloc, run);
        return -ENOMEM;
    }
    *stash = (struct slab_stash){run.first, slab_all(lines)};
    return 0;
}
