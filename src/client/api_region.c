/* In-file execution: a pinned file's extents, aliased side by side in the caller's addresses. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "client_private.h"

/* A process has about 65,000 mappings, and most must be left to the program. */
#define EXTENTS_MAX 16384U
#define RESERVATION_MIN (64 * MIB)
#define PIN_TRIES 8U

static int call(adapt_file *file, struct direct_request request, struct direct_reply *reply)
{
    const struct direct_port *port = &file->client->port;
    request.inode = file->direct.inode.v;
    request.lease = file->region.pin;
    int result = port->call(port->context, &request, reply);
    return result == -ECONNRESET ? -ENOTCONN : result;
}

static void unmap_addresses(struct region *region)
{
    if (region->base)
        munmap(region->base, region->reserved);
    vec_free(&region->extents);
    *region = (struct region){.pin = region->pin};
}

void adapt_file_unmap(adapt_file *file)
{
    struct direct_reply reply;
    unmap_addresses(&file->region);
    if (file->region.pin)
        (void)call(file, (struct direct_request){.operation = DIRECT_RELEASE}, &reply);
    file->region.pin = 0;
}

/* Holes read as zeros from the reservation itself. It leaves room for the file to grow in place. */
static int reserve(struct region *region, uint64_t size)
{
    unmap_addresses(region);
    uint64_t length = round_up(MAX(MIN(4 * size, size + TIB), RESERVATION_MIN), POOL_CHUNK);
    uint8_t *start = mmap(NULL, length + POOL_CHUNK, PROT_READ,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (start == MAP_FAILED)
        return -errno;
    uint64_t before = round_up((uintptr_t)start, POOL_CHUNK) - (uintptr_t)start;
    if (before)
        munmap(start, before);
    munmap(start + before + length, POOL_CHUNK - before);
    region->base = start + before;
    region->reserved = length;
    return 0;
}

static int alias_extent(adapt_file *file, const struct direct_extent *extent)
{
    struct region *region = &file->region;
    const struct pool *pool = file->client->port.pool;
    pool_off at = OFF(extent->pool_page * POOL_PAGE);
    uint64_t length = extent->pages * POOL_PAGE;
    uint8_t *address = region->base + extent->page * POOL_PAGE;
    if (!pool_holds(pool, at, length) || region->extents.count == EXTENTS_MAX)
        return -E2BIG;
    struct direct_extent *kept = vec_append(&region->extents, sizeof(*kept), 1);
    if (!kept)
        return -ENOMEM;
    *kept = *extent;
    TRY(data_alias(pool, at, length, address));
    return file->writable || mprotect(address, length, PROT_READ) == 0 ? 0 : -errno;
}

/* Aliases the pages that the file has gained since the region was last made. */
static int alias_file(adapt_file *file, uint64_t size, struct direct_reply *reply)
{
    struct region *region = &file->region;
    if (size > region->reserved)
        TRY(reserve(region, size));
    uint64_t end = divide_up(size, POOL_PAGE);
    for (uint64_t page = divide_up(region->size, POOL_PAGE); page < end; page = reply->end) {
        TRY(call(file, (struct direct_request){.operation = DIRECT_MAP, .first = page}, reply));
        for (uint64_t i = 0; i < reply->extent_count && reply->extents[i].page < end; i++) {
            struct direct_extent extent = reply->extents[i];
            extent.pages = (uint32_t)MIN(extent.pages, end - extent.page);
            if (extent.state == DATA_WRITTEN)
                TRY(alias_extent(file, &extent));
        }
    }
    region->size = size;
    return 0;
}

static int pin(adapt_file *file, struct direct_reply *reply)
{
    int result = -EAGAIN;
    direct_file_release(&file->direct);
    for (unsigned tries = 0; result == -EAGAIN && tries < PIN_TRIES; tries++)
        result = call(file, (struct direct_request){.operation = DIRECT_PIN}, reply);
    if (result == 0)
        file->region.pin = reply->lease;
    return result;
}

static int map_pool(adapt_file *file)
{
    struct direct_reply reply;
    if (!file->region.pin)
        TRY(pin(file, &reply));
    /* Either reply has a size that cannot shrink, and FILL leaves no hole below it. */
    enum direct_operation operation = file->writable ? DIRECT_FILL : DIRECT_MAP;
    TRY(call(file, (struct direct_request){.operation = operation}, &reply));
    return alias_file(file, reply.file_size, &reply);
}

static int map_mount(adapt_file *file)
{
    struct stat status;
    adapt_file_unmap(file);
    if (fstat(file->fd, &status) < 0)
        return -errno;
    if (status.st_size == 0)
        return 0;
    size_t size = (size_t)status.st_size;
    int protection = PROT_READ | (file->writable ? PROT_WRITE : 0);
    void *base = mmap(NULL, size, protection, MAP_SHARED, file->fd, 0);
    if (base == MAP_FAILED)
        return -errno;
    file->region = (struct region){.base = base, .reserved = size, .size = size};
    return 0;
}

int adapt_file_map(adapt_file *file, adapt_region *out)
{
    struct region *region = &file->region;
    *out = (adapt_region){0};
    if (!file->readable)
        return -EBADF;
    bool from_pool = file->client && (region->pin || !region->base);
    int result = from_pool ? map_pool(file) : -EOPNOTSUPP;
    /* Stores to holes that have no room would end in SIGBUS or be lost. */
    if (result == -ENOSPC || result == -ENOTCONN) {
        if (!region->base)
            adapt_file_unmap(file);
        return result;
    }
    if (result < 0 && region->pin && file->writable)
        TRY(adapt_file_persist(file, 0, region->size));
    if (result < 0)
        TRY(map_mount(file));
    *out = (adapt_region){region->size ? region->base : NULL, region->size};
    return 0;
}

int adapt_file_grow(adapt_file *file, uint64_t size, adapt_region *out)
{
    uint64_t old;
    *out = (adapt_region){0};
    if (!file->readable || !file->writable)
        return -EBADF;
    if (size > DATA_SIZE_MAX)
        return -EFBIG;
    TRY(adapt_file_size(file, &old));
    /* Unlike ftruncate, this cannot shrink a file that another has grown meanwhile. */
    if (old < size && fallocate(file->fd, 0, (off_t)old, (off_t)(size - old)) < 0)
        return -errno;
    return adapt_file_map(file, out);
}

static void flush_range(adapt_file *file, uint64_t offset, uint64_t end)
{
    struct pool *pool = file->client->port.pool;
    const struct direct_extent *extents = file->region.extents.items;
    for (size_t i = 0; i < file->region.extents.count; i++) {
        uint64_t first = extents[i].page * POOL_PAGE;
        uint64_t from = MAX(first, offset), to = MIN(first + extents[i].pages * POOL_PAGE, end);
        if (from < to)
            pool_flush(pool, OFF(extents[i].pool_page * POOL_PAGE + (from - first)), to - from);
    }
    /* A crash before this fence leaves any mix of old lines and new. */
    pool_fence(pool, POINT_OTHER);
}

int adapt_file_persist(adapt_file *file, uint64_t offset, uint64_t size)
{
    const struct region *region = &file->region;
    if (!file->writable)
        return -EBADF;
    if (offset > region->size || size > region->size - offset)
        return -ERANGE;
    if (size == 0)
        return 0;
    if (!region->pin) {
        uint64_t first = round_down(offset, (uint64_t)sysconf(_SC_PAGESIZE));
        return msync(region->base + first, offset + size - first, MS_SYNC) < 0 ? -errno : 0;
    }
    struct direct_reply reply;
    flush_range(file, offset, offset + size);
    return call(
        file, (struct direct_request){.operation = DIRECT_PUBLISH, .first = offset, .count = size},
        &reply);
}
