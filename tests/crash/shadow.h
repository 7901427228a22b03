/*
 * Whole pools as plain bytes. A workload touches a few hundred of a pool's pages, so both kinds of
 * copy here know which pages those are, and all work is in proportion to them.
 */
#ifndef ADAPT_TESTS_SHADOW_H
#define ADAPT_TESTS_SHADOW_H

#include "crash.h"
#include "lists.h"

#define SHADOW_PAGES (CRASH_POOL_MAX / POOL_PAGE)

struct page_set {
    uint64_t bits[SHADOW_PAGES / 64];
};

void page_set_add(struct page_set *set, uint64_t at, uint64_t length);
bool page_set_has(const struct page_set *set, uint64_t at);
/* The offset of the first member at or after the page `at`, or CRASH_POOL_MAX. */
uint64_t page_set_next(const struct page_set *set, uint64_t at);

#define FOR_EACH_PAGE(at, set, size)                                                               \
    for (uint64_t at = page_set_next(set, 0); (at) < (size);                                       \
         (at) = page_set_next(set, (at) + POOL_PAGE))

/* A pool in DRAM. Pages outside `used` are zeros. */
struct shadow {
    uint8_t *bytes;
    uint64_t size;
    struct page_set used;
};

void shadow_init(struct shadow *shadow);
void shadow_free(struct shadow *shadow);
void shadow_copy(struct shadow *to, const struct shadow *from);
void shadow_store(struct shadow *shadow, uint64_t at, const void *from, uint64_t length);

/* A pool as a file on tmpfs, which the engine opens and the simulator watches. */
struct canvas {
    char path[64];
    int fd;
    uint8_t *bytes;
    struct page_set touched;
};

void canvas_init(struct canvas *canvas);
void canvas_free(struct canvas *canvas);
/* Empties the file, which also forgets the touched pages. */
void canvas_clear(struct canvas *canvas);
/* Brings `touched` up to date and returns the file's size. */
uint64_t canvas_survey(struct canvas *canvas);
void canvas_paint(struct canvas *canvas, const struct shadow *from);
void canvas_capture(struct canvas *canvas, struct shadow *to);

#endif
