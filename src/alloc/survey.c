/* What every page of a chunk is used for, while the pool is in use. */
#include "alloc_private.h"

void alloc_survey(struct alloc *alloc, uint32_t number, const uint8_t *wanted,
                  struct page_use *uses)
{
    uint64_t free[CHUNK_WORDS] = {0};
    const struct chunk *chunk = &alloc->chunks[number];
    pthread_mutex_lock(&alloc->heap_mutex);
    /* Growing the pool moves the map. One that has just moved gives stale answers, and no worse. */
    struct map map = map_of(alloc->pool);
    bool loaded = chunk->loaded;
    for (unsigned word = 0; loaded && word < CHUNK_WORDS; word++)
        free[word] = chunk->free[word];
    pthread_mutex_unlock(&alloc->heap_mutex);

    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        uint64_t values[2];
        struct page_info info;
        uses[page] = (struct page_use){.kind = SPACE_FREE};
        if (!wanted[page] || (free[page / 64] >> (page % 64) & 1))
            continue;
        if (map_read_page(&map, (uint64_t)number * CHUNK_PAGES + page, values) &&
            map_parse(values, &info))
            uses[page] =
                (struct page_use){info.kind, info.owner, loaded && info.kind == SPACE_FREE};
    }
}
