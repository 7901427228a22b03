/* The fixed places of a pool, its superblock, and the two ways in which metadata checks itself. */
#ifndef ADAPT_POOL_FORMAT_H
#define ADAPT_POOL_FORMAT_H

#include "base.h"

#define POOL_LINE ((uint64_t)64)
#define POOL_PAGE ((uint64_t)4096)
#define POOL_CHUNK (2 * MIB)
#define POOL_SIZE_MIN (32 * MIB)
#define POOL_SIZE_MAX (16 * TIB)

#define POOL_MAGIC "ADAPTFS"
#define POOL_VERSION 1U
#define POOL_LABEL_MAX 63
#define POOL_LANES_MAX 16U

/* The feature flags that this build understands. */
#define POOL_RO_COMPAT_REPAIRING ((uint64_t)1) /* a repair has begun, and has not ended */
#define POOL_RO_COMPAT_KNOWN POOL_RO_COMPAT_REPAIRING
#define POOL_INCOMPAT_KNOWN ((uint64_t)0)

/* The superblock and the journal mark each have a twin, POOL_TWIN_DISTANCE further on. */
#define POOL_SUPER_AT ((uint64_t)0)
#define POOL_MARK_AT (4 * KIB)
#define POOL_ANCHORS_AT (8 * KIB)
#define POOL_TWIN_DISTANCE (128 * KIB)
#define POOL_LANES_AT (256 * KIB)

/* A position in the pool, in bytes. Zero means none. */
typedef struct {
    uint64_t v;
} pool_off;

#define OFF(value) ((pool_off){(value)})

static inline pool_off off_add(pool_off off, uint64_t bytes)
{
    return OFF(off.v + bytes);
}

struct pool_super {
    char magic[8];
    uint64_t checksum; /* of all that follows; magic, checksum and version never move */
    uint32_t version;
    uint32_t lane_count;
    uint64_t compat;    /* unknown flags are ignored */
    uint64_t ro_compat; /* unknown flags allow reading only */
    uint64_t incompat;  /* unknown flags forbid opening */
    uint64_t revision;  /* the twin with the higher one is current */
    uint64_t size;      /* a multiple of POOL_CHUNK */
    uint64_t lane_size;
    uint64_t map_at; /* the allocator's summary and page map */
    uint64_t seed;   /* of checksums and name hashes */
    int64_t created; /* seconds since 1970 */
    uint8_t uuid[16];
    char label[POOL_LABEL_MAX + 1];
    uint8_t reserved[336];
};
static_assert(sizeof(struct pool_super) == 512, "the superblock is one sector");

uint64_t pool_super_checksum(const struct pool_super *super);

static inline uint64_t pool_lanes_end(const struct pool_super *super)
{
    return POOL_LANES_AT + super->lane_count * super->lane_size;
}

/* The space that the allocator's map takes: a word per chunk, then two words per page. */
static inline uint64_t pool_summary_size(uint64_t pool_size)
{
    return round_up(pool_size / POOL_CHUNK * 8, POOL_PAGE);
}

static inline uint64_t pool_map_size(uint64_t pool_size)
{
    return pool_summary_size(pool_size) + pool_size / POOL_PAGE * 16;
}

/* Anchors: one page of checked words, zero in a new pool, where the layers keep their roots. */
enum pool_anchor {
    ANCHOR_GRAPH = 0, /* 128 words */
    ANCHOR_NAMES = 128,
    ANCHOR_DATA = 192,
    ANCHOR_FS = 256,
    ANCHOR_DIRECT = 320,
    ANCHOR_UNUSED = 384,
    ANCHOR_COUNT = 512,
};

static inline pool_off pool_anchor(enum pool_anchor first, unsigned index)
{
    return OFF(POOL_ANCHORS_AT + 8 * ((uint64_t)first + index));
}

/*
 * A checked word: 48 bits of value under 16 bits of check, which also covers its position. It is
 * read and written in one access, so it is never seen torn. The value 0 is stored as all zeros, so
 * a zeroed table is a valid empty one.
 */
#define WORD_VALUE_MAX (((uint64_t)1 << 48) - 1)

static inline uint64_t word_encode(pool_off at, uint64_t value)
{
    if (value == 0)
        return 0;
    return value | (hash_mix(value ^ (at.v * 0xd6e8feb86659fd93U)) & ~WORD_VALUE_MAX);
}

static inline bool word_decode(pool_off at, uint64_t word, uint64_t *value)
{
    *value = word & WORD_VALUE_MAX;
    return word == word_encode(at, *value);
}

/*
 * A sealed unit: a structure whose first field is `uint32_t seal`, a checksum of the rest, of its
 * position and of the pool's seed. A seal is never 0, so zeros are never a valid unit.
 */
static inline uint32_t unit_seal(uint64_t seed, pool_off at, const void *unit, size_t size)
{
    uint32_t seal = (uint32_t)hash_bytes((const char *)unit + 4, size - 4, seed ^ at.v);
    return seal ? seal : 1;
}

#endif
