#include "shadow.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

void simulator_broke(const char *condition, const char *file, int line)
{
    fprintf(stderr, "%s:%d: %s does not hold (errno: %s)\n", file, line, condition,
            strerror(errno));
    abort();
}

void page_set_add(struct page_set *set, uint64_t at, uint64_t length)
{
    REQUIRE(at + length <= CRASH_POOL_MAX);
    for (uint64_t page = at / POOL_PAGE; page * POOL_PAGE < at + length; page++)
        set->bits[page / 64] |= (uint64_t)1 << (page % 64);
}

bool page_set_has(const struct page_set *set, uint64_t at)
{
    uint64_t page = at / POOL_PAGE;
    return set->bits[page / 64] >> (page % 64) & 1;
}

uint64_t page_set_next(const struct page_set *set, uint64_t at)
{
    for (uint64_t page = at / POOL_PAGE; page < SHADOW_PAGES; page = (page | 63) + 1) {
        uint64_t rest = set->bits[page / 64] >> (page % 64);
        if (rest)
            return (page + (uint64_t)__builtin_ctzll(rest)) * POOL_PAGE;
    }
    return CRASH_POOL_MAX;
}

static void page_set_merge(struct page_set *into, const struct page_set *from)
{
    for (size_t i = 0; i < COUNT_OF(into->bits); i++)
        into->bits[i] |= from->bits[i];
}

/* Most pages are equal already, and comparing them is cheaper than writing them. */
static void copy_pages(uint8_t *to, const uint8_t *from, const struct page_set *set, uint64_t size)
{
    FOR_EACH_PAGE (at, set, size)
        if (memcmp(to + at, from + at, POOL_PAGE) != 0)
            memcpy(to + at, from + at, POOL_PAGE);
}

void shadow_init(struct shadow *shadow)
{
    *shadow = (struct shadow){0};
    shadow->bytes = mmap(NULL, CRASH_POOL_MAX, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    REQUIRE(shadow->bytes != MAP_FAILED);
}

void shadow_free(struct shadow *shadow)
{
    munmap(shadow->bytes, CRASH_POOL_MAX);
}

void shadow_copy(struct shadow *to, const struct shadow *from)
{
    page_set_merge(&to->used, &from->used);
    copy_pages(to->bytes, from->bytes, &to->used, CRASH_POOL_MAX);
    to->used = from->used;
    to->size = from->size;
}

void shadow_store(struct shadow *shadow, uint64_t at, const void *from, uint64_t length)
{
    page_set_add(&shadow->used, at, length);
    memcpy(shadow->bytes + at, from, length);
}

/* The file has no name, so a test that dies leaves nothing behind. */
void canvas_init(struct canvas *canvas)
{
    *canvas = (struct canvas){.fd = memfd_create("crash-image", MFD_CLOEXEC)};
    REQUIRE(canvas->fd >= 0);
    snprintf(canvas->path, sizeof(canvas->path), "/proc/%d/fd/%d", getpid(), canvas->fd);
    canvas->bytes = mmap(NULL, CRASH_POOL_MAX, PROT_READ | PROT_WRITE, MAP_SHARED, canvas->fd, 0);
    REQUIRE(canvas->bytes != MAP_FAILED);
}

void canvas_free(struct canvas *canvas)
{
    munmap(canvas->bytes, CRASH_POOL_MAX);
    close(canvas->fd);
}

void canvas_clear(struct canvas *canvas)
{
    REQUIRE(ftruncate(canvas->fd, 0) == 0);
    canvas->touched = (struct page_set){0};
}

static uint64_t canvas_size(const struct canvas *canvas)
{
    struct stat status;
    REQUIRE(fstat(canvas->fd, &status) == 0 && (uint64_t)status.st_size <= CRASH_POOL_MAX);
    return (uint64_t)status.st_size;
}

/*
 * tmpfs calls a page a hole until it is first accessed, even after fallocate. So this finds every
 * store, by any thread or process and through any mapping, with no help from the engine.
 */
uint64_t canvas_survey(struct canvas *canvas)
{
    off_t end = 0;
    for (off_t start; (start = lseek(canvas->fd, end, SEEK_DATA)) >= 0;) {
        end = lseek(canvas->fd, start, SEEK_HOLE);
        REQUIRE(end > start);
        page_set_add(&canvas->touched, (uint64_t)start, (uint64_t)(end - start));
    }
    REQUIRE(errno == ENXIO);
    return canvas_size(canvas);
}

void canvas_paint(struct canvas *canvas, const struct shadow *from)
{
    if (canvas_survey(canvas) != from->size)
        REQUIRE(ftruncate(canvas->fd, (off_t)from->size) == 0);
    page_set_merge(&canvas->touched, &from->used);
    copy_pages(canvas->bytes, from->bytes, &canvas->touched, from->size);
}

void canvas_capture(struct canvas *canvas, struct shadow *to)
{
    shadow_free(to);
    shadow_init(to);
    to->size = canvas_survey(canvas);
    FOR_EACH_PAGE (at, &canvas->touched, to->size)
        if (memcmp(to->bytes + at, canvas->bytes + at, POOL_PAGE) != 0)
            shadow_store(to, at, canvas->bytes + at, POOL_PAGE);
}
