/*
 * Counts and service times of requests, by opcode. Each worker has a meter that it alone writes,
 * and that others may read at any time.
 */
#ifndef ADAPT_METER_H
#define ADAPT_METER_H

#include "base.h"

/* Opcodes that do not fit, or have no name, count as opcode 0. */
#define METER_OPCODES 56
/* Four to each doubling, from 256 ns to over a minute. */
#define METER_BUCKETS 116

struct meter_row {
    uint64_t count;
    uint64_t total_ns;
    uint64_t buckets[METER_BUCKETS];
};

struct meter {
    struct meter_row rows[METER_OPCODES];
};

/* In lower case, or NULL for a number that is no opcode. */
const char *meter_opcode_name(unsigned opcode);

/* Counting comes before the reply, so that a caller who has its answer finds itself counted. */
void meter_count(struct meter *meter, unsigned opcode);
void meter_time(struct meter *meter, unsigned opcode, uint64_t ns);
void meter_add(struct meter *sum, const struct meter *meter);

/* The time that all in a bucket are under. The last bucket also holds all that took longer. */
uint64_t meter_bucket_limit(unsigned bucket);

/* Adds to a counter that has one writer, without a locked instruction. */
static inline void counter_add(uint64_t *counter, uint64_t amount)
{
    __atomic_store_n(counter, __atomic_load_n(counter, __ATOMIC_RELAXED) + amount,
                     __ATOMIC_RELAXED);
}

static inline uint64_t counter_read(const uint64_t *counter)
{
    return __atomic_load_n(counter, __ATOMIC_RELAXED);
}

#endif
