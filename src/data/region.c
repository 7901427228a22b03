/*
 * Regions: a file's extents, aliased side by side, so that a read across them is one piece.
 *
 * A region is a reservation of addresses that is filled in by windows of 2 MiB. A window is built
 * when reads across its extents repeat, and only if it has few extents. Aliases are only ever
 * added. When written pages leave a file its whole region is retired: taken out of the table, and
 * unmapped once its readers have gone. Until then its aliases are stale, but only readers who may
 * still read the old pages know of them.
 *
 * Locking: readers take none. The mutex guards building, eviction and the retired list, and is
 * taken with keys held.
 */
#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "data_private.h"

#define REGION_SLOTS 1024U
#define REGION_BYTES_MAX (64 * GIB)
/* More extents in a window cost more to alias than their pieces cost to read. */
#define WINDOW_RUNS_MAX 16U
/* Reads across extents that a file is served by its page table before a region is made for it. */
#define HEAT_TO_BUILD 4U
/* In `ready`: the window goes no further, as it has a hole or too many extents. */
#define WINDOW_CLOSED 0x8000U

struct region {
    snode_id file;
    bool used; /* since the clock's hand last passed */
    uint8_t *base;
    uint64_t windows;
    unsigned mappings; /* an upper bound */
    struct region *next_retired;
    uint16_t ready[]; /* for each window, how many of its first pages are aliased */
};

struct regions {
    struct region *slots[REGION_SLOTS];
    uint8_t heat[REGION_SLOTS];
    uint64_t region_reads, table_reads;

    pthread_mutex_t mutex;
    pthread_cond_t wake;
    struct region *retired;
    unsigned hand;
    unsigned count;
    unsigned mappings;
    unsigned retired_mappings; /* of the above */
    uint64_t evictions;
    bool stopping;
    bool has_thread;
    pthread_t thread;
};

int data_alias(const struct pool *pool, pool_off at, uint64_t length, void *address)
{
    if ((at.v | length | (uintptr_t)address) % pool->alignment)
        return -EINVAL;
    /* An old size of 0 duplicates a shared mapping instead of moving it. */
    void *alias = mremap(pool->data + at.v, 0, length, MREMAP_MAYMOVE | MREMAP_FIXED, address);
    return alias == MAP_FAILED ? -errno : 0;
}

static unsigned slot_of_file(snode_id file)
{
    return (unsigned)(hash_mix(file.v) % REGION_SLOTS);
}

static struct region *region_in(struct regions *regions, unsigned slot)
{
    return __atomic_load_n(&regions->slots[slot], __ATOMIC_SEQ_CST);
}

/* ---- Retiring ---- */

static void retire_slot(struct regions *regions, unsigned slot)
{
    struct region *region = regions->slots[slot];
    __atomic_store_n(&regions->slots[slot], NULL, __ATOMIC_SEQ_CST);
    __atomic_store_n(&regions->heat[slot], 0, __ATOMIC_RELAXED);
    region->next_retired = regions->retired;
    regions->retired = region;
    regions->retired_mappings += region->mappings;
    regions->count--;
    pthread_cond_signal(&regions->wake);
}

static void retire_file(void *context, uint64_t file, bool committed)
{
    struct regions *regions = context;
    unsigned slot = slot_of_file(SNODE((uint32_t)file));
    if (!committed)
        return;
    /* A builder publishes its region and then validates, so one that is not seen here will fail. */
    /* The exchange also orders the commit's versions before the look at the slot. */
    (void)__atomic_exchange_n(&regions->heat[slot], 0, __ATOMIC_SEQ_CST);
    if (!region_in(regions, slot))
        return;
    pthread_mutex_lock(&regions->mutex);
    if (regions->slots[slot] && regions->slots[slot]->file.v == file)
        retire_slot(regions, slot);
    pthread_mutex_unlock(&regions->mutex);
}

int region_retire_at_commit(struct file *file)
{
    return tx_defer(file->tx, retire_file, file->data->regions, file->id.v);
}

void data_collect(struct data *data)
{
    struct regions *regions = data->regions;
    pthread_mutex_lock(&regions->mutex);
    struct region *region = regions->retired;
    regions->retired = NULL;
    pthread_mutex_unlock(&regions->mutex);
    if (!region)
        return;

    rcu_wait();
    unsigned mappings = 0;
    while (region) {
        struct region *next = region->next_retired;
        munmap(region->base, region->windows * POOL_CHUNK);
        mappings += region->mappings;
        free(region);
        region = next;
    }
    pthread_mutex_lock(&regions->mutex);
    regions->mappings -= mappings;
    regions->retired_mappings -= mappings;
    pthread_mutex_unlock(&regions->mutex);
}

static void *collect_regions(void *argument)
{
    struct data *data = argument;
    struct regions *regions = data->regions;
    pthread_mutex_lock(&regions->mutex);
    while (!regions->stopping) {
        if (!regions->retired) {
            pthread_cond_wait(&regions->wake, &regions->mutex);
            continue;
        }
        pthread_mutex_unlock(&regions->mutex);
        data_collect(data);
        pthread_mutex_lock(&regions->mutex);
    }
    pthread_mutex_unlock(&regions->mutex);
    return NULL;
}

/* Retires the region in a slot, unless it has been used since it was last asked to go. */
static bool evict_if_idle(struct regions *regions, unsigned slot)
{
    if (__atomic_exchange_n(&regions->slots[slot]->used, false, __ATOMIC_RELAXED))
        return false;
    retire_slot(regions, slot);
    regions->evictions++;
    return true;
}

/* Takes mappings from the budget. Failing that, evicts so that a later attempt finds room. */
static bool take_mappings(struct data *data, unsigned mappings, unsigned own_slot)
{
    struct regions *regions = data->regions;
    unsigned budget = data->options.region_mappings;
    if (regions->mappings + mappings <= budget) {
        regions->mappings += mappings;
        return true;
    }
    for (unsigned looked = 0; looked < REGION_SLOTS; looked++) {
        if (regions->mappings - regions->retired_mappings + mappings <= budget)
            break;
        regions->hand = (regions->hand + 1) % REGION_SLOTS;
        if (regions->slots[regions->hand] && regions->hand != own_slot)
            evict_if_idle(regions, regions->hand);
    }
    return false;
}

/* ---- Building ---- */

static uint8_t *reserve_addresses(uint64_t size)
{
    /* Aligned like the pool's chunks, so that whole chunks can be mapped by huge pages. */
    uint8_t *start = mmap(NULL, size + POOL_CHUNK, PROT_NONE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    uint64_t before = round_up((uintptr_t)start, POOL_CHUNK) - (uintptr_t)start;
    if (before)
        munmap(start, before);
    munmap(start + before + size, POOL_CHUNK - before);
    return start + before;
}

static struct region *create_region(struct file *file, unsigned slot)
{
    struct data *data = file->data;
    struct regions *regions = data->regions;
    if (!data->options.manual && !regions->has_thread) {
        if (thread_start(&regions->thread, "regions", collect_regions, data) < 0)
            return NULL;
        regions->has_thread = true;
    }
    if (!take_mappings(data, 1, slot))
        return NULL;

    /* With room for the file to double before its region must be made again. */
    uint64_t windows = divide_up(MIN(2 * file->map.size, REGION_BYTES_MAX), POOL_CHUNK);
    struct region *region = calloc(1, sizeof(*region) + windows * sizeof(region->ready[0]));
    if (region)
        region->base = reserve_addresses(windows * POOL_CHUNK);
    if (!region || !region->base) {
        free(region);
        regions->mappings--;
        return NULL;
    }
    region->file = file->id;
    region->used = true;
    region->windows = windows;
    region->mappings = 1;
    regions->count++;
    __atomic_store_n(&regions->slots[slot], region, __ATOMIC_SEQ_CST);
    return region;
}

/* The file's region, made or remade so that it reaches `end`; or NULL. */
static struct region *region_reaching(struct file *file, unsigned slot, uint64_t end)
{
    struct regions *regions = file->data->regions;
    struct region *region = regions->slots[slot];
    if (region && region->file.v == file->id.v) {
        if (end <= region->windows * POOL_CHUNK)
            return region;
        retire_slot(regions, slot);
    } else if (region && !evict_if_idle(regions, slot)) {
        return NULL;
    }
    return create_region(file, slot);
}

/* Gathers the written runs from `page` on. Returns their count, and says if nothing can follow. */
static int gather_runs(struct file *file, uint64_t page, uint64_t end,
                       struct data_run runs[static WINDOW_RUNS_MAX], bool *closed)
{
    unsigned count = 0;
    *closed = true;
    for (; page < end; page = run_end(&runs[count++])) {
        if (count == WINDOW_RUNS_MAX)
            return 0;
        TRY(file_find(file, page, end, &runs[count]));
        if (runs[count].state != DATA_WRITTEN)
            return (int)count;
    }
    *closed = false;
    return (int)count;
}

static void build_window(struct file *file, struct region *region, uint64_t window)
{
    unsigned ready = region->ready[window];
    uint64_t first = window * CHUNK_PAGES;
    uint64_t end = MIN(first + CHUNK_PAGES, divide_up(file->map.size, POOL_PAGE));
    if (ready & WINDOW_CLOSED || first + ready >= end)
        return;

    struct data_run runs[WINDOW_RUNS_MAX];
    bool closed;
    int count = gather_runs(file, first + ready, end, runs, &closed);
    if (count < 0 || tx_validate(file->tx) < 0)
        return;
    /* The aliases, and the part of the reservation that they cut off. */
    unsigned mappings = count ? (unsigned)count + 1 : 0;
    if (!take_mappings(file->data, mappings, slot_of_file(file->id)))
        return;
    region->mappings += mappings;

    for (int i = 0; i < count; i++) {
        const struct data_run *run = &runs[i];
        if (data_alias(file->tx->pool, run->at, run->pages * POOL_PAGE,
                       region->base + run->page * POOL_PAGE) < 0) {
            closed = true;
            break;
        }
        ready += (unsigned)run->pages;
    }
    __atomic_store_n(&region->ready[window], (uint16_t)(ready | (closed ? WINDOW_CLOSED : 0)),
                     __ATOMIC_RELEASE);
}

/* ---- Reading ---- */

enum coverage {
    COVERED,
    NOT_YET,
    NEVER,
};

static enum coverage region_coverage(struct region *region, uint64_t offset, uint64_t length)
{
    uint64_t end = divide_up(offset + length, POOL_PAGE);
    if (end > region->windows * CHUNK_PAGES)
        return NOT_YET;
    for (uint64_t window = offset / POOL_CHUNK; window * CHUNK_PAGES < end; window++) {
        unsigned ready = __atomic_load_n(&region->ready[window], __ATOMIC_ACQUIRE);
        if ((ready & ~WINDOW_CLOSED) < MIN(CHUNK_PAGES, end - window * CHUNK_PAGES))
            return ready & WINDOW_CLOSED ? NEVER : NOT_YET;
    }
    return COVERED;
}

static const uint8_t *serve(struct regions *regions, struct region *region, uint64_t offset)
{
    __atomic_store_n(&region->used, true, __ATOMIC_RELAXED);
    __atomic_fetch_add(&regions->region_reads, 1, __ATOMIC_RELAXED);
    return region->base + offset;
}

static bool worth_building(struct file *file, unsigned slot, uint64_t end)
{
    const struct pool *pool = file->tx->pool;
    /* A writer's view of the table may never commit; an inspector's mapping cannot be aliased. */
    if (file->tx->mode != TX_READING || pool->options.inspect || end > REGION_BYTES_MAX)
        return false;
    uint8_t *heat = &file->data->regions->heat[slot];
    if (__atomic_load_n(heat, __ATOMIC_RELAXED) >= HEAT_TO_BUILD)
        return true;
    __atomic_fetch_add(heat, 1, __ATOMIC_RELAXED);
    return false;
}

/* A reader never waits for another's remapping: the page table gives the same bytes. */
static struct region *try_to_build(struct file *file, unsigned slot, uint64_t offset, uint64_t end)
{
    struct regions *regions = file->data->regions;
    if (!worth_building(file, slot, end) || pthread_mutex_trylock(&regions->mutex) != 0)
        return NULL;
    struct region *region = region_reaching(file, slot, end);
    for (uint64_t window = offset / POOL_CHUNK; region && window * POOL_CHUNK < end; window++)
        build_window(file, region, window);
    pthread_mutex_unlock(&regions->mutex);
    return region;
}

const uint8_t *region_read(struct file *file, uint64_t offset, uint64_t length)
{
    struct regions *regions = file->data->regions;
    unsigned slot = slot_of_file(file->id);
    struct region *region = file->tx->mode == TX_READING ? region_in(regions, slot) : NULL;
    enum coverage coverage = NOT_YET;
    if (region && region->file.v == file->id.v)
        coverage = region_coverage(region, offset, length);
    if (coverage == NOT_YET) {
        region = try_to_build(file, slot, offset, offset + length);
        if (region)
            coverage = region_coverage(region, offset, length);
    }
    if (coverage == COVERED)
        return serve(regions, region, offset);
    __atomic_fetch_add(&regions->table_reads, 1, __ATOMIC_RELAXED);
    return NULL;
}

/* ---- The table of regions ---- */

int regions_open(struct data *data)
{
    struct regions *regions = calloc(1, sizeof(*regions));
    if (!regions)
        return -ENOMEM;
    pthread_mutex_init(&regions->mutex, NULL);
    pthread_cond_init(&regions->wake, NULL);
    data->regions = regions;
    return 0;
}

void regions_close(struct data *data)
{
    struct regions *regions = data->regions;
    pthread_mutex_lock(&regions->mutex);
    regions->stopping = true;
    for (unsigned slot = 0; slot < REGION_SLOTS; slot++) {
        if (regions->slots[slot])
            retire_slot(regions, slot);
    }
    pthread_cond_signal(&regions->wake);
    pthread_mutex_unlock(&regions->mutex);
    if (regions->has_thread)
        pthread_join(regions->thread, NULL);
    data_collect(data);
    pthread_cond_destroy(&regions->wake);
    pthread_mutex_destroy(&regions->mutex);
    free(regions);
}

void regions_count(struct data *data, struct data_counters *counters)
{
    struct regions *regions = data->regions;
    counters->region_reads = __atomic_load_n(&regions->region_reads, __ATOMIC_RELAXED);
    counters->table_reads = __atomic_load_n(&regions->table_reads, __ATOMIC_RELAXED);
    pthread_mutex_lock(&regions->mutex);
    counters->regions = regions->count;
    counters->region_mappings = regions->mappings;
    counters->region_evictions = regions->evictions;
    pthread_mutex_unlock(&regions->mutex);
}
