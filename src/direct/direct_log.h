/* What the two ends of a log agree on, beyond its layout. */
#ifndef ADAPT_DIRECT_LOG_H
#define ADAPT_DIRECT_LOG_H

#include <time.h>

#include "direct.h"

#define NANOSECONDS ((uint64_t)1000000000)
#define WINDOW_PAGES (POOL_CHUNK / POOL_PAGE)

static inline uint64_t record_checksum(const struct log_record *record, uint64_t salt)
{
    return hash_bytes(&record->number, sizeof(*record) - sizeof(record->checksum), salt);
}

static inline uint32_t gate_records(uint64_t gate)
{
    return (uint32_t)(gate >> GATE_RECORD_SHIFT);
}

static inline uint64_t clock_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * NANOSECONDS + (uint64_t)now.tv_nsec;
}

#endif
