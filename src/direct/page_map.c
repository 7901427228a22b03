/*
 * A client's copy of a page table. A window is one run from its first page on, followed by a hole,
 * until a change makes it need a word for each page.
 */
#include <sys/mman.h>

#include "direct_client.h"

#define DETAIL_SIZE (WINDOW_PAGES * sizeof(uint64_t))

enum window_form {
    WINDOW_UNKNOWN,
    WINDOW_RUN,
    WINDOW_DETAILED,
};

struct map_window {
    uint32_t place; /* the run's page in the pool, or the index of the details */
    uint16_t pages;
    uint8_t state;
    uint8_t form;
};

void page_map_clear(struct page_map *map)
{
    if (map->windows)
        munmap(map->windows, map->windows_size);
    if (map->details)
        munmap(map->details, map->details_size);
    *map = (struct page_map){0};
}

/* Returns the memory with at least `needed` bytes, of which the new ones are zeros; or NULL. */
static void *grow(void *memory, size_t *size, size_t needed)
{
    if (needed <= *size)
        return memory;
    size_t larger = round_up(MAX(needed, 2 * *size), 4 * POOL_PAGE);
    void *grown = memory ? mremap(memory, *size, larger, MREMAP_MAYMOVE)
                         : mmap(NULL, larger, PROT_READ | PROT_WRITE,
                                MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (grown == MAP_FAILED)
        return NULL;
    *size = larger;
    return grown;
}

bool page_map_knows(const struct page_map *map, uint64_t page, uint64_t end)
{
    if (divide_up(end, WINDOW_PAGES) > map->windows_size / sizeof(struct map_window))
        return false;
    for (uint64_t index = page / WINDOW_PAGES; index * WINDOW_PAGES < end; index++) {
        if (map->windows[index].form == WINDOW_UNKNOWN)
            return false;
    }
    return true;
}

/* A page's word is its offset in the pool with its state in the low bits; a hole's is 0. */
static uint64_t *details_of(const struct page_map *map, const struct map_window *window)
{
    return map->details + window->place * WINDOW_PAGES;
}

static struct data_run find_in_window(const struct page_map *map, uint64_t page, uint64_t end)
{
    const struct map_window *window = &map->windows[page / WINDOW_PAGES];
    uint64_t index = page % WINDOW_PAGES, most = MIN(end - page, WINDOW_PAGES - index);
    if (window->form == WINDOW_RUN && index >= window->pages)
        return (struct data_run){.page = page, .pages = most, .state = DATA_HOLE};
    if (window->form == WINDOW_RUN)
        return (struct data_run){page, MIN(most, window->pages - index),
                                 OFF((window->place + index) * POOL_PAGE), window->state};

    const uint64_t *words = details_of(map, window) + index;
    uint64_t stride = words[0] ? POOL_PAGE : 0, pages = 1;
    while (pages < most && words[pages] == words[0] + pages * stride)
        pages++;
    return (struct data_run){page, pages, OFF(round_down(words[0], POOL_PAGE)),
                             (enum data_state)(words[0] % POOL_PAGE)};
}

struct data_run page_map_find(const struct page_map *map, uint64_t page, uint64_t end)
{
    struct data_run run = find_in_window(map, page, end);
    while (page + run.pages < end && (page + run.pages) % WINDOW_PAGES == 0) {
        struct data_run next = find_in_window(map, page + run.pages, end);
        if (next.state != run.state ||
            (run.state != DATA_HOLE && next.at.v != run.at.v + run.pages * POOL_PAGE))
            break;
        run.pages += next.pages;
    }
    return run;
}

int page_map_reserve(struct page_map *map, uint64_t page, uint64_t end)
{
    uint64_t windows = divide_up(end, WINDOW_PAGES) - page / WINDOW_PAGES;
    void *details =
        grow(map->details, &map->details_size, (map->detail_count + windows) * DETAIL_SIZE);
    if (!details)
        return -ENOMEM;
    map->details = details;
    return 0;
}

static void fill_details(uint64_t *words, uint64_t pages, pool_off at, enum data_state state)
{
    for (uint64_t i = 0; i < pages; i++)
        words[i] = state == DATA_HOLE ? 0 : (at.v + i * POOL_PAGE) | state;
}

/* Changes a window that is one run, if it stays one. */
static bool set_in_run(struct map_window *window, uint64_t index, const struct data_run *run)
{
    uint64_t pool_page = run->at.v / POOL_PAGE, end = index + run->pages;
    if (end < window->pages)
        return false;
    if (run->state == DATA_HOLE) {
        window->pages = (uint16_t)MIN(window->pages, index);
        return true;
    }
    if (index == 0) {
        window->place = (uint32_t)pool_page;
        window->state = (uint8_t)run->state;
    } else if (index > window->pages || window->state != run->state ||
               window->place + index != pool_page) {
        return false;
    }
    window->pages = (uint16_t)end;
    return true;
}

static void set_in_window(struct page_map *map, const struct data_run *run)
{
    struct map_window *window = &map->windows[run->page / WINDOW_PAGES];
    uint64_t index = run->page % WINDOW_PAGES;
    if (window->form == WINDOW_RUN) {
        if (set_in_run(window, index, run))
            return;
        struct map_window old = *window;
        *window = (struct map_window){.place = map->detail_count++, .form = WINDOW_DETAILED};
        assert(map->detail_count * DETAIL_SIZE <= map->details_size);
        fill_details(details_of(map, window), old.pages, OFF(old.place * POOL_PAGE), old.state);
    }
    fill_details(details_of(map, window) + index, run->pages, run->at, run->state);
}

void page_map_set(struct page_map *map, const struct data_run *run)
{
    for (uint64_t done = 0; done < run->pages;) {
        struct data_run part = *run;
        part.page += done;
        part.pages = MIN(run->pages - done, WINDOW_PAGES - part.page % WINDOW_PAGES);
        part.at = off_add(run->at, done * POOL_PAGE);
        set_in_window(map, &part);
        done += part.pages;
    }
}

/* `*next` is the first extent that may reach into the window. */
static int learn_window(struct page_map *map, const struct direct_reply *reply, uint64_t base,
                        uint64_t first, uint64_t *next)
{
    uint64_t end = first + WINDOW_PAGES;
    TRY(page_map_reserve(map, first, end));
    map->windows[first / WINDOW_PAGES].form = WINDOW_RUN;
    for (uint64_t i = *next; i < reply->extent_count && reply->extents[i].page - base < end; i++) {
        const struct direct_extent *extent = &reply->extents[i];
        uint64_t page = extent->page - base, from = MAX(page, first);
        uint64_t to = MIN(page + extent->pages, end);
        *next = i;
        if (from < to)
            set_in_window(map,
                          &(struct data_run){from, to - from,
                                             OFF((extent->pool_page + from - page) * POOL_PAGE),
                                             extent->state});
    }
    return 0;
}

int page_map_learn(struct page_map *map, const struct pool *pool, const struct direct_reply *reply,
                   uint64_t first, uint64_t base)
{
    for (uint64_t i = 0; i < reply->extent_count; i++) {
        const struct direct_extent *extent = &reply->extents[i];
        if (!pool_holds(pool, OFF(extent->pool_page * POOL_PAGE), extent->pages * POOL_PAGE))
            return -EPROTO;
    }
    uint64_t windows = (reply->end - base) / WINDOW_PAGES, next = 0;
    void *grown = grow(map->windows, &map->windows_size, windows * sizeof(struct map_window));
    if (!grown)
        return -ENOMEM;
    map->windows = grown;
    for (uint64_t index = (first - base) / WINDOW_PAGES; index < windows; index++) {
        if (map->windows[index].form == WINDOW_UNKNOWN)
            TRY(learn_window(map, reply, base, index * WINDOW_PAGES, &next));
    }
    return 0;
}
