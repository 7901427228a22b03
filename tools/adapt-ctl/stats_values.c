/* Reading the daemon's statistics, and working out percentiles. */
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "stats.h"

json_object *stats_member(json_object *object, const char *name)
{
    return json_object_is_type(object, json_type_object) ? json_object_object_get(object, name)
                                                         : NULL;
}

uint64_t stats_number(json_object *stats, const char *group, const char *name)
{
    return json_object_get_uint64(stats_member(group ? stats_member(stats, group) : stats, name));
}

const char *stats_text(json_object *stats, const char *name)
{
    json_object *value = stats_member(stats, name);

    return json_object_is_type(value, json_type_string) ? json_object_get_string(value) : "";
}

bool stats_is_plain_group(const struct lh_entry *entry)
{
    return json_object_is_type(entry_value(entry), json_type_object) &&
           strcmp(entry_name(entry), "requests") != 0 && strcmp(entry_name(entry), "latency") != 0;
}

bool stats_is_level(const char *group, const char *name)
{
    static const char *const levels[] = {
        "space.*",           "workers.limit",    "workers.started", "journal.live_bytes",
        "regions.live",      "regions.mappings", "*.*_now",         "wipes.pending_*",
        "residency.*_bytes",
    };
    char path[128];

    (void)snprintf(path, sizeof(path), "%s.%s", group, name);
    for (size_t i = 0; i < COUNT_OF(levels); i++)
        if (fnmatch(levels[i], path, 0) == 0)
            return true;
    return false;
}

static void add_bucket(struct histogram *histogram, uint64_t limit_ns, int64_t count)
{
    unsigned at = 0;

    while (at < histogram->used && histogram->buckets[at].limit_ns < limit_ns)
        at++;
    if (at == histogram->used || histogram->buckets[at].limit_ns != limit_ns) {
        if (histogram->used == HISTOGRAM_BUCKETS)
            return;
        memmove(&histogram->buckets[at + 1], &histogram->buckets[at],
                (histogram->used++ - at) * sizeof(histogram->buckets[0]));
        histogram->buckets[at].limit_ns = limit_ns;
        histogram->buckets[at].count = 0;
    }
    histogram->buckets[at].count += count;
    histogram->count += count;
}

void histogram_add(struct histogram *histogram, json_object *latency, int sign)
{
    for (struct lh_entry *bucket = stats_first(stats_member(latency, "buckets")); bucket;
         bucket = lh_entry_next(bucket))
        add_bucket(histogram, strtoull(entry_name(bucket), NULL, 10),
                   sign * json_object_get_int64(entry_value(bucket)));
}

uint64_t histogram_percentile(const struct histogram *histogram, double share)
{
    int64_t seen = 0;

    for (unsigned i = 0; i < histogram->used; i++) {
        seen += histogram->buckets[i].count;
        if (seen > 0 && (double)seen >= share * (double)histogram->count)
            return histogram->buckets[i].limit_ns;
    }
    return 0;
}

static int add_number(json_object *object, const char *name, uint64_t number)
{
    json_object *value = json_object_new_uint64(number);

    if (value && json_object_object_add(object, name, value) == 0)
        return 0;
    json_object_put(value);
    return -ENOMEM;
}

int stats_add_percentiles(json_object *stats)
{
    static const struct {
        const char *name;
        double share;
    } percentiles[] = {
        {"p50_ns", 0.5}, {"p90_ns", 0.9}, {"p99_ns", 0.99}, {"p999_ns", 0.999}, {"max_ns", 1}};

    for (struct lh_entry *opcode = stats_first(stats_member(stats, "latency")); opcode;
         opcode = lh_entry_next(opcode)) {
        struct histogram histogram = {0};

        if (!json_object_is_type(entry_value(opcode), json_type_object))
            return -EPROTO;
        histogram_add(&histogram, entry_value(opcode), 1);
        TRY(add_number(entry_value(opcode), "count", (uint64_t)histogram.count));
        for (size_t i = 0; i < COUNT_OF(percentiles); i++)
            TRY(add_number(entry_value(opcode), percentiles[i].name,
                           histogram_percentile(&histogram, percentiles[i].share)));
    }
    return 0;
}
