/* The daemon's statistics, as JSON, and the forms in which adapt-ctl prints them. */
#ifndef ADAPT_STATS_H
#define ADAPT_STATS_H

#include <json.h>

#include "base.h"

/* A member, or NULL if `object` is not an object that has it. */
json_object *stats_member(json_object *object, const char *name);
/* These give 0 and "" for what is missing. `group` may be NULL for the top level. */
uint64_t stats_number(json_object *stats, const char *group, const char *name);
const char *stats_text(json_object *stats, const char *name);

/* The first member of `object`, which may be anything; lh_entry_next gives the others. */
static inline struct lh_entry *stats_first(json_object *object)
{
    return json_object_is_type(object, json_type_object)
               ? lh_table_head(json_object_get_object(object))
               : NULL;
}

static inline const char *entry_name(const struct lh_entry *entry)
{
    return lh_entry_k(entry);
}

static inline json_object *entry_value(const struct lh_entry *entry)
{
    return lh_entry_v(entry);
}

/* Counts by service time, in the order of their upper limits. */
#define HISTOGRAM_BUCKETS 256
struct histogram {
    unsigned used;
    int64_t count;
    struct {
        uint64_t limit_ns;
        int64_t count;
    } buckets[HISTOGRAM_BUCKETS];
};

/* Adds one opcode's member of "latency", or takes it away if `sign` is -1. */
void histogram_add(struct histogram *histogram, json_object *latency, int sign);
/* The limit of the bucket that holds this share of the requests; 0 if there are none. */
uint64_t histogram_percentile(const struct histogram *histogram, double share);

/* Adds each opcode's count and percentiles to "latency". */
int stats_add_percentiles(json_object *stats);
/* Whether a member of the top level is a group of numbers, other than those by opcode. */
bool stats_is_plain_group(const struct lh_entry *entry);
/* Whether a number is a level that goes up and down, and not a count that only grows. */
bool stats_is_level(const char *group, const char *name);

void stats_print_text(json_object *stats);
void stats_print_prometheus(json_object *stats);
void stats_print_heading(void);
/* One line of rates. With no `before`, they are averages since the mount was made. */
void stats_print_rates(json_object *now, json_object *before);

#endif
