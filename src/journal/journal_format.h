/* The journal's mark and records, as the pool holds them. */
#ifndef ADAPT_JOURNAL_FORMAT_H
#define ADAPT_JOURNAL_FORMAT_H

#include "pool_format.h"

/*
 * Says which records count. A position counts the bytes that a lane has ever taken; modulo the
 * lane's size it is an offset into the lane.
 */
struct journal_mark {
    uint64_t checksum; /* of the rest, with the pool's seed */
    uint64_t revision; /* the twin with the higher one is current */
    uint64_t epoch;    /* rises at each opening, and voids all older records */
    uint64_t retired;  /* the last sequence number that is retired */
    uint32_t clean;    /* 1 if the pool was closed */
    uint32_t grouped;  /* 1 if the records were written for group commit, on `file` */
    uint8_t boot_id[16];
    uint64_t tails[POOL_LANES_MAX];  /* the first position that is not retired */
    uint64_t synced[POOL_LANES_MAX]; /* if grouped, the first position that may not be durable */
    uint32_t secrets;                /* 1 if the lanes may hold bytes that have to be wiped */
    uint8_t reserved[196];
};
static_assert(sizeof(struct journal_mark) == 512, "the mark is one sector");

/* One transaction. Records start on a cache line, and skip to the lane's start rather than wrap. */
struct record_head {
    uint64_t checksum; /* of the rest and the entries, seeded by the pool and the epoch */
    uint64_t position;
    uint64_t sequence;
    uint32_t size; /* with this head */
    uint32_t lane;
};
static_assert(sizeof(struct record_head) == 32, "records are part of the format");

#define RECORD_MAX (64 * KIB)

/* An entry starts with a word: its type in the top 4 bits, an offset, and 8 bits of mask. */
enum entry_type {
    ENTRY_LINE = 0,  /* then a word for each bit of the mask */
    ENTRY_DATA = 1,  /* then a size, then the bytes, padded to a word */
    ENTRY_ZEROS = 2, /* then a size */
    ENTRY_NOTE = 3,  /* then a struct tx_note */
    ENTRY_SPILL = 4, /* then the size and the checksum of more entries, which are at the offset */
    ENTRY_WIPE = 5,  /* then a size, of a page at most: lines of this record cover the range */
};

#define ENTRY_TYPE_SHIFT 60
#define ENTRY_OFFSET_SHIFT 8
#define ENTRY_MASK 0xffU

static inline uint64_t entry_word(enum entry_type type, pool_off at)
{
    return (uint64_t)type << ENTRY_TYPE_SHIFT | at.v << ENTRY_OFFSET_SHIFT;
}

static inline pool_off entry_offset(uint64_t word)
{
    return OFF((word & (((uint64_t)1 << ENTRY_TYPE_SHIFT) - 1)) >> ENTRY_OFFSET_SHIFT);
}

static inline uint64_t mark_checksum(uint64_t pool_seed, const struct journal_mark *mark)
{
    return hash_bytes(&mark->revision, sizeof *mark - sizeof mark->checksum, pool_seed);
}

static inline uint64_t record_seed(uint64_t pool_seed, uint64_t epoch)
{
    return pool_seed ^ hash_mix(epoch);
}

static inline uint64_t record_checksum(uint64_t seed, const struct record_head *head, size_t size)
{
    return hash_bytes((const char *)head + sizeof head->checksum, size - sizeof head->checksum,
                      seed);
}

#endif
