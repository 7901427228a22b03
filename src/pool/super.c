/* The two superblocks. */
#include "pool_private.h"

#include <inttypes.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define LANE_SIZE_MIN (256 * KIB)
#define LANE_SIZE_MAX (4 * MIB)

enum verdict {
    SUPER_ABSENT,
    SUPER_BAD_CHECKSUM,
    SUPER_BAD_SHAPE,
    SUPER_NEWER,
    SUPER_SOUND,
};

static const char *const VERDICTS[] = {"no magic number", "a bad checksum", "a bad shape",
                                       "a newer format"};

uint64_t pool_super_checksum(const struct pool_super *super)
{
    return hash_bytes(&super->version, sizeof *super - offsetof(struct pool_super, version), 0);
}

static bool has_sound_shape(const struct pool_super *super)
{
    if (super->version != POOL_VERSION || super->size < POOL_SIZE_MIN ||
        super->size > POOL_SIZE_MAX || super->size % POOL_CHUNK != 0 ||
        super->label[POOL_LABEL_MAX] != '\0')
        return false;
    if (super->lane_count == 0 || super->lane_count > POOL_LANES_MAX ||
        super->lane_size < LANE_SIZE_MIN || super->lane_size > GIB ||
        (super->lane_size & (super->lane_size - 1)) != 0)
        return false;
    return super->map_at % POOL_PAGE == 0 && super->map_at >= pool_lanes_end(super) &&
           super->map_at <= super->size - pool_map_size(super->size);
}

static enum verdict verify(const struct pool_super *super)
{
    if (memcmp(super->magic, POOL_MAGIC, sizeof super->magic) != 0)
        return SUPER_ABSENT;
    if (super->checksum != pool_super_checksum(super))
        return SUPER_BAD_CHECKSUM;
    /* Nothing more can be said about a layout that this build does not know. */
    if (super->version > POOL_VERSION || (super->incompat & ~POOL_INCOMPAT_KNOWN))
        return SUPER_NEWER;
    return has_sound_shape(super) ? SUPER_SOUND : SUPER_BAD_SHAPE;
}

/*
 * Whether a twin is what a crash in growth leaves: older, or torn between the old and the new. Only
 * the fields that growth changes can then differ from the superblock that serves, and each holds
 * a value that could be right.
 */
static bool trails(const struct pool *pool, const struct pool_super *twin)
{
    const struct pool_super *current = &pool->super;
    if (twin->revision + 1 - current->revision > 2 || twin->size > pool->private->capacity ||
        twin->size % POOL_CHUNK != 0 || twin->map_at > pool->private->capacity ||
        twin->map_at % POOL_PAGE != 0)
        return false;
    struct pool_super caught_up = *twin;
    caught_up.checksum = current->checksum;
    caught_up.revision = current->revision;
    caught_up.size = current->size;
    caught_up.map_at = current->map_at;
    return memcmp(twin, current, sizeof *twin) != 0 &&
           memcmp(&caught_up, current, sizeof *twin) == 0;
}

static uint64_t twin_at(unsigned twin)
{
    return POOL_SUPER_AT + twin * POOL_TWIN_DISTANCE;
}

static enum verdict load_twin(const struct pool *pool, unsigned twin, struct pool_super *super)
{
    memset(super, 0, sizeof *super);
    if (!pool->private->is_device) {
        ssize_t got = pread(pool->fd, super, sizeof *super, (off_t)twin_at(twin));
        return got > 0 ? verify(super) : SUPER_ABSENT;
    }
    /* Device-DAX cannot be read, only mapped. */
    uint64_t length = MAX(pool->alignment, POOL_CHUNK);
    if (pool->private->capacity < length)
        return SUPER_ABSENT;
    uint8_t *start = mmap(NULL, length, PROT_READ, MAP_SHARED, pool->fd, 0);
    if (start == MAP_FAILED)
        return SUPER_ABSENT;
    memcpy(super, start + twin_at(twin), sizeof *super);
    munmap(start, length);
    return verify(super);
}

bool pool_super_present(const struct pool *pool)
{
    struct pool_super super;
    return load_twin(pool, 0, &super) != SUPER_ABSENT || load_twin(pool, 1, &super) != SUPER_ABSENT;
}

static int refuse_newer(const struct pool *pool, const struct pool_super *super,
                        struct error *error)
{
    if (super->version > POOL_VERSION)
        return error_set(error, -EPROTONOSUPPORT,
                         "pool '%s' has format version %" PRIu32
                         ", and this program knows version %u; use a newer adaptfs",
                         pool->private->name, super->version, POOL_VERSION);
    return error_set(error, -EPROTONOSUPPORT,
                     "pool '%s' has unknown incompatible feature flags 0x%" PRIx64
                     "; use a newer adaptfs",
                     pool->private->name, super->incompat & ~POOL_INCOMPAT_KNOWN);
}

int pool_super_read(struct pool *pool, struct error *error)
{
    const char *name = pool->private->name;
    struct pool_super twins[2];
    enum verdict verdicts[2];
    for (unsigned twin = 0; twin < 2; twin++) {
        verdicts[twin] = load_twin(pool, twin, &twins[twin]);
        if (verdicts[twin] == SUPER_NEWER)
            return refuse_newer(pool, &twins[twin], error);
    }
    if (verdicts[0] == SUPER_ABSENT && verdicts[1] == SUPER_ABSENT)
        return error_set(error, -EMEDIUMTYPE,
                         "'%s' is not an adaptfs pool; make one with mkfs.adaptfs", name);
    if (verdicts[0] != SUPER_SOUND && verdicts[1] != SUPER_SOUND)
        return error_set(error, -EUCLEAN,
                         "both superblocks of pool '%s' are damaged (%s and %s); restore it from a "
                         "backup",
                         name, VERDICTS[verdicts[0]], VERDICTS[verdicts[1]]);
    bool second = verdicts[0] != SUPER_SOUND ||
                  (verdicts[1] == SUPER_SOUND && twins[1].revision > twins[0].revision);
    pool->super = twins[second];

    uint64_t unknown = pool->super.ro_compat & ~POOL_RO_COMPAT_KNOWN;
    if (unknown && !pool->options.inspect)
        return error_set(error, -EROFS,
                         "pool '%s' has unknown read-only-compatible feature flags 0x%" PRIx64
                         "; mount it with -o ro, or use a newer adaptfs",
                         name, unknown);
    if (pool->super.ro_compat & POOL_RO_COMPAT_REPAIRING && !pool->options.inspect &&
        !pool->options.repair)
        return error_set(
            error, -EROFS,
            "a repair of pool '%s' was cut off; run fsck.adaptfs -y again, or mount it "
            "with -o ro",
            name);
    if (pool->private->capacity < pool->super.size)
        return error_set(error, -EUCLEAN,
                         "pool '%s' has been cut short to %" PRIu64 " of its %" PRIu64
                         " bytes; copy it again, or extend it with truncate(1) and run "
                         "fsck.adaptfs",
                         name, pool->private->capacity, pool->super.size);
    if (verdicts[!second] != SUPER_SOUND && !trails(pool, &twins[!second]))
        pool_log(pool, LOG_WARNING,
                 "superblock %d of pool '%s' has %s, so its twin serves; run fsck.adaptfs", !second,
                 name, VERDICTS[verdicts[!second]]);
    return 0;
}

int pool_super_init(struct pool *pool, uint64_t size, const struct pool_recipe *recipe)
{
    struct pool_super *super = &pool->super;
    *super = (struct pool_super){.magic = POOL_MAGIC, .version = POOL_VERSION, .size = size};
    /* The journal grows with the pool, to a 64th of it: first in lanes, then in their length. */
    super->lane_count = (uint32_t)MIN(POOL_LANES_MAX, MAX(4, size / 64 / LANE_SIZE_MIN));
    super->lane_size = LANE_SIZE_MIN;
    while (super->lane_size < LANE_SIZE_MAX && super->lane_size * 2 * POOL_LANES_MAX <= size / 64)
        super->lane_size *= 2;
    super->map_at = pool_lanes_end(super);
    super->created = time(NULL);
    if (recipe->label)
        memcpy(super->label, recipe->label, strlen(recipe->label));

    TRY(random_bytes(super->uuid, sizeof super->uuid));
    super->uuid[6] = (super->uuid[6] & 0x0f) | 0x40; /* version 4 */
    super->uuid[8] = (super->uuid[8] & 0x3f) | 0x80;
    super->seed = recipe->seed;
    return super->seed ? 0 : random_bytes(&super->seed, sizeof super->seed);
}

static int write_twins(struct pool *pool, struct pool_super *super)
{
    super->revision++;
    super->checksum = pool_super_checksum(super);
    /* A crash here leaves the old superblocks, or none. */
    TRY(pool_barrier(pool, POINT_OTHER));
    /* A twin that is damaged already goes first, so that the other stays whole meanwhile. */
    struct pool_super second;
    unsigned first = load_twin(pool, 1, &second) != SUPER_SOUND;
    for (unsigned turn = 0; turn < 2; turn++) {
        TRY(pool_write(pool, OFF(twin_at(first ^ turn)), super, sizeof *super));
        /* A crash here may tear this twin, and leaves the other whole. */
        TRY(pool_barrier(pool, POINT_OTHER));
    }
    return 0;
}

int pool_publish(struct pool *pool)
{
    if (pool->options.inspect)
        return -EROFS;
    TRY(write_twins(pool, &pool->super));
    TRY(pool_file_sync_name(pool));
    pool->private->made_here = false;
    return 0;
}

int pool_publish_repair(struct pool *pool, bool under_way)
{
    pool->super.ro_compat &= ~POOL_RO_COMPAT_REPAIRING;
    pool->super.ro_compat |= under_way ? POOL_RO_COMPAT_REPAIRING : 0;
    return write_twins(pool, &pool->super);
}

int pool_publish_growth(struct pool *pool, uint64_t size, pool_off map_at)
{
    struct pool_super super = pool->super;
    super.size = size;
    super.map_at = map_at.v;
    assert(has_sound_shape(&super) && size <= pool->private->mapped);
    int result = pool_file_sync_name(pool);
    if (result == 0)
        result = write_twins(pool, &super);
    if (result < 0)
        return pool_fail(pool, "cannot write the superblocks: %s", strerror(-result));
    /* Field by field, since other threads are reading the rest. */
    pool->super.size = size;
    __atomic_store_n(&pool->super.map_at, map_at.v, __ATOMIC_RELAXED);
    pool->super.revision = super.revision;
    pool->super.checksum = super.checksum;
    __atomic_store_n(&pool->size_now, size, __ATOMIC_RELEASE);
    pool_prefault_start(pool);
    return 0;
}

/* Puts right what a crash between the writes of the twins leaves behind. */
int pool_super_settle(struct pool *pool)
{
    for (unsigned twin = 0; twin < 2; twin++) {
        struct pool_super super;
        bool sound = load_twin(pool, twin, &super) == SUPER_SOUND;
        if (sound ? super.revision < pool->super.revision : trails(pool, &super)) {
            TRY(pool_write(pool, OFF(twin_at(twin)), &pool->super, sizeof super));
            TRY(pool_barrier(pool, POINT_OTHER));
        }
    }
    return 0;
}

void pool_check(const struct pool *pool, struct report *report)
{
    if (pool->super.ro_compat & POOL_RO_COMPAT_REPAIRING)
        report_problem(report, "a repair was cut off");
    for (unsigned twin = 0; twin < 2; twin++) {
        struct pool_super super;
        enum verdict verdict = load_twin(pool, twin, &super);
        if (trails(pool, &super))
            continue;
        if (verdict != SUPER_SOUND)
            report_problem(report, "superblock %u has %s", twin, VERDICTS[verdict]);
        else if (memcmp(&super, &pool->super, sizeof super) != 0)
            report_problem(report, "superblock %u differs from its twin", twin);
    }
}
