/* Reading and writing the persistent map, always through the shared view. */
#include "alloc_private.h"

#include <string.h>

#define PAGE_ENTRY_SIZE ((uint64_t)16)

static const char *const KIND_NAMES[SPACE_KINDS] = {
    [SPACE_FREE] = "free",           [SPACE_SYSTEM] = "system", [SPACE_SLAB] = "slab",
    [SPACE_SNODES] = "snodes",       [SPACE_EDGES] = "edges",   [SPACE_NODE] = "node",
    [SPACE_NODE_BODY] = "node_body", [SPACE_AREA] = "area",     [SPACE_PAGE_TABLE] = "page_table",
    [SPACE_DATA] = "data",           [SPACE_DIRECT] = "direct", [SPACE_WIPE] = "wipe",
};

const char *space_kind_name(enum space_kind kind)
{
    return kind < SPACE_KINDS ? KIND_NAMES[kind] : "unknown";
}

struct map map_at(struct pool *pool, pool_off at, uint64_t size)
{
    return (struct map){pool, at, off_add(at, pool_summary_size(size))};
}

struct map map_of(struct pool *pool)
{
    return map_at(pool, OFF(pool->super.map_at), pool_size(pool));
}

struct run map_header_run(const struct pool *pool)
{
    return (struct run){0, pool_lanes_end(&pool->super) / POOL_PAGE};
}

struct run map_own_run(const struct pool *pool)
{
    return (struct run){__atomic_load_n(&pool->super.map_at, __ATOMIC_RELAXED) / POOL_PAGE,
                        pool_map_size(pool_size(pool)) / POOL_PAGE};
}

/* Whether a range lies in the pool and clear of the system's space. */
bool map_allows(const struct pool *pool, pool_off at, uint64_t size)
{
    if (size == 0 || at.v < pool_lanes_end(&pool->super) || !pool_holds(pool, at, size))
        return false;
    struct run own = map_own_run(pool);
    return at.v + size <= own.first * POOL_PAGE || at.v >= (own.first + own.count) * POOL_PAGE;
}

static uint64_t *word_at(const struct map *map, pool_off at)
{
    return (uint64_t *)(map->pool->data + at.v);
}

static bool read_word(const struct map *map, pool_off at, uint64_t *value)
{
    return word_decode(at, __atomic_load_n(word_at(map, at), __ATOMIC_RELAXED), value);
}

static int write_word(const struct map *map, pool_off at, uint64_t value)
{
    if (map->pool->options.inspect)
        TRY(pool_prepare_store(map->pool, at, sizeof value));
    __atomic_store_n(word_at(map, at), word_encode(at, value), __ATOMIC_RELAXED);
    return 0;
}

static pool_off page_entry(const struct map *map, uint64_t page)
{
    return off_add(map->pages, page * PAGE_ENTRY_SIZE);
}

bool map_read_summary(const struct map *map, uint32_t chunk, uint64_t *summary)
{
    return read_word(map, off_add(map->summary, chunk * sizeof *summary), summary) &&
           (*summary & ~(uint64_t)(SUMMARY_SLAB_ROOM | SUMMARY_WIPE)) <= CHUNK_PAGES;
}

bool map_read_page(const struct map *map, uint64_t page, uint64_t values[static 2])
{
    bool first = read_word(map, page_entry(map, page), &values[0]);
    return read_word(map, off_add(page_entry(map, page), 8), &values[1]) && first;
}

bool map_chunk_is_blank(const struct map *map, uint32_t chunk)
{
    const uint64_t *words = word_at(map, page_entry(map, (uint64_t)chunk * CHUNK_PAGES));
    return words[0] == 0 && memcmp(words, words + 1, CHUNK_PAGES * PAGE_ENTRY_SIZE - 8) == 0;
}

int map_write(const struct map *map, uint64_t page, unsigned half, uint64_t value)
{
    return write_word(map, off_add(page_entry(map, page), half * sizeof value), value);
}

uint64_t map_summarise(const struct map *map, uint32_t chunk)
{
    const uint64_t *words = word_at(map, page_entry(map, (uint64_t)chunk * CHUNK_PAGES));
    uint64_t summary = 0;
    for (unsigned page = 0; page < CHUNK_PAGES; page++, words += 2) {
        uint64_t either = words[0] | words[1];
        summary += either != 0;
        if ((either & PAGE_KIND_MASK) == SPACE_WIPE)
            summary |= SUMMARY_WIPE;
        if ((either & PAGE_KIND_MASK) != SPACE_SLAB)
            continue;
        uint64_t values[2] = {words[0] & WORD_VALUE_MAX, words[1] & WORD_VALUE_MAX};
        struct page_info info;
        if (!(summary & SUMMARY_SLAB_ROOM) && map_parse(values, &info) && info.kind == SPACE_SLAB &&
            info.objects != slab_all(info.object_size / POOL_LINE))
            summary |= SUMMARY_SLAB_ROOM;
    }
    return summary;
}

int map_settle(const struct map *map, uint32_t chunk, unsigned from, unsigned to)
{
    pool_off summary = off_add(map->summary, chunk * sizeof(uint64_t));
    TRY(write_word(map, summary, map_summarise(map, chunk)));
    pool_flush(map->pool, summary, sizeof(uint64_t));
    pool_flush(map->pool, page_entry(map, (uint64_t)chunk * CHUNK_PAGES + from),
               (to - from) * PAGE_ENTRY_SIZE);
    return 0;
}

int map_fill(const struct map *map, struct run run, uint64_t value)
{
    while (run.count > 0) {
        unsigned from = run.first % CHUNK_PAGES;
        unsigned count = (unsigned)MIN(run.count, CHUNK_PAGES - from);
        for (unsigned page = 0; page < count; page++)
            TRY(map_write(map, run.first + page, 0, value));
        TRY(map_settle(map, (uint32_t)(run.first / CHUNK_PAGES), from, from + count));
        run = (struct run){run.first + count, run.count - count};
    }
    return 0;
}

static bool parse_slab(const uint64_t values[static 2], struct page_info *info)
{
    uint64_t head = (values[0] ? values[0] : values[1]) & SLAB_HEAD_MASK;
    unsigned lines = (unsigned)(head >> SLAB_LINES_SHIFT);
    info->object_kind = (enum space_kind)(head >> SLAB_KIND_SHIFT & PAGE_KIND_MASK);
    info->object_size = lines * (uint32_t)POOL_LINE;
    for (unsigned half = 0; half < 2; half++) {
        uint64_t bits = values[half] >> SLAB_BITS_SHIFT;
        if (values[half] != 0 && (bits == 0 || (values[half] & SLAB_HEAD_MASK) != head))
            return false;
        info->objects |= bits << (half * SLAB_WORD_OBJECTS);
    }
    return info->object_kind > SPACE_SLAB && info->object_kind < SPACE_WIPE &&
           slab_is_placed(OFF(0), lines) && (info->objects & ~slab_all(lines)) == 0;
}

/* The verifier of a page's words: false if they have a bad shape. */
bool map_parse(const uint64_t values[static 2], struct page_info *info)
{
    uint64_t first = values[0] ? values[0] : values[1];
    *info = (struct page_info){.kind = (enum space_kind)(first & PAGE_KIND_MASK)};
    if (info->kind == SPACE_SLAB)
        return parse_slab(values, info);
    uint64_t owner = first >> PAGE_OWNER_SHIFT;
    info->owner = SNODE((uint32_t)owner);
    return values[1] == 0 && info->kind < SPACE_KINDS && owner >> SNODE_BITS == 0 &&
           (info->kind != SPACE_FREE || owner == 0);
}

bool map_awaits_wipe(const uint64_t values[static 2])
{
    struct page_info info;
    return map_parse(values, &info) && info.kind == SPACE_WIPE;
}

int alloc_page_info(struct alloc *alloc, pool_off at, struct page_info *info)
{
    uint64_t values[2];
    if (!pool_holds(alloc->pool, at, 1))
        return -ERANGE;
    /* Growing the pool moves the map. */
    pthread_mutex_lock(&alloc->heap_mutex);
    struct map map = map_of(alloc->pool);
    bool sound = map_read_page(&map, at.v / POOL_PAGE, values);
    pthread_mutex_unlock(&alloc->heap_mutex);
    return map_parse(values, info) && sound ? 0 : -EIO;
}
