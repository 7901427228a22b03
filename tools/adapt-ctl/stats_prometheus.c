/* Statistics in Prometheus's text format. */
#include <inttypes.h>
#include <stdio.h>

#include "stats.h"

/* A histogram needs the same buckets at every scrape: powers of four from 1 us to 4 s. */
#define FIRST_LIMIT_NS ((uint64_t)1 << 10)
#define LAST_LIMIT_NS ((uint64_t)1 << 32)

static void print_label(const char *separator, const char *name, const char *value)
{
    printf("%s%s=\"", separator, name);
    for (; *value; value++) {
        if (*value == '\\' || *value == '"')
            putchar('\\');
        putchar(*value);
    }
    putchar('"');
}

/* Leaves the braces open for more labels. */
static void begin_sample(json_object *stats, const char *name, const char *suffix)
{
    printf("adaptfs_%s%s", name, suffix);
    print_label("{", "mountpoint", stats_text(stats, "mountpoint"));
}

static void declare(const char *name, const char *type, const char *help)
{
    printf("# HELP adaptfs_%s %s\n# TYPE adaptfs_%s %s\n", name, help, name, type);
}

static void print_single(json_object *stats, const char *name, const char *type, const char *help,
                         uint64_t value)
{
    declare(name, type, help);
    begin_sample(stats, name, "");
    printf("} %" PRIu64 "\n", value);
}

static void print_identity(json_object *stats)
{
    static const char *const labels[] = {"pool", "medium", "cache", "version"};

    declare("info", "gauge", "What is mounted, and how.");
    begin_sample(stats, "info", "");
    for (size_t i = 0; i < COUNT_OF(labels); i++)
        print_label(",", labels[i], stats_text(stats, labels[i]));
    printf("} 1\n");
    print_single(stats, "uptime_seconds", "gauge", "Time since the mount was made.",
                 stats_number(stats, NULL, "uptime_ns") / 1000000000);
    print_single(stats, "read_only", "gauge", "1 if the pool was mounted read-only.",
                 stats_number(stats, NULL, "read_only"));
    print_single(stats, "failed", "gauge", "1 if a fault has turned the pool read-only.",
                 stats_number(stats, NULL, "failed"));
    print_single(stats, "areas", "gauge", "Directory areas in the pool.",
                 stats_number(stats, NULL, "areas"));
}

static void print_requests(json_object *stats)
{
    declare("requests_total", "counter", "Requests from the kernel.");
    for (struct lh_entry *opcode = stats_first(stats_member(stats, "requests")); opcode;
         opcode = lh_entry_next(opcode)) {
        begin_sample(stats, "requests_total", "");
        print_label(",", "opcode", entry_name(opcode));
        printf("} %" PRIu64 "\n", json_object_get_uint64(entry_value(opcode)));
    }
}

static void begin_duration(json_object *stats, const char *suffix, const char *opcode)
{
    begin_sample(stats, "request_duration_seconds", suffix);
    print_label(",", "opcode", opcode);
}

static void print_durations(json_object *stats, const char *opcode, json_object *latency)
{
    struct histogram times = {0};
    unsigned next = 0;
    int64_t seen = 0;

    histogram_add(&times, latency, 1);
    for (uint64_t limit = FIRST_LIMIT_NS; limit <= LAST_LIMIT_NS; limit *= 4) {
        while (next < times.used && times.buckets[next].limit_ns <= limit)
            seen += times.buckets[next++].count;
        begin_duration(stats, "_bucket", opcode);
        printf(",le=\"%.9f\"} %" PRId64 "\n", (double)limit / 1e9, seen);
    }
    begin_duration(stats, "_bucket", opcode);
    printf(",le=\"+Inf\"} %" PRId64 "\n", times.count);
    begin_duration(stats, "_sum", opcode);
    printf("} %.9f\n", (double)stats_number(latency, NULL, "total_ns") / 1e9);
    begin_duration(stats, "_count", opcode);
    printf("} %" PRId64 "\n", times.count);
}

static void print_group(json_object *stats, const char *group, json_object *counters)
{
    for (struct lh_entry *counter = stats_first(counters); counter;
         counter = lh_entry_next(counter)) {
        char name[128], help[192];
        bool level = stats_is_level(group, entry_name(counter));

        (void)snprintf(name, sizeof(name), "%s_%s%s", group, entry_name(counter),
                       level ? "" : "_total");
        (void)snprintf(help, sizeof(help), "%s.%s, as described in adapt-ctl(8).", group,
                       entry_name(counter));
        print_single(stats, name, level ? "gauge" : "counter", help,
                     json_object_get_uint64(entry_value(counter)));
    }
}

void stats_print_prometheus(json_object *stats)
{
    print_identity(stats);
    print_requests(stats);
    declare("request_duration_seconds", "histogram", "Time from reading a request to its reply.");
    for (struct lh_entry *opcode = stats_first(stats_member(stats, "latency")); opcode;
         opcode = lh_entry_next(opcode))
        print_durations(stats, entry_name(opcode), entry_value(opcode));
    for (struct lh_entry *group = stats_first(stats); group; group = lh_entry_next(group))
        if (stats_is_plain_group(group))
            print_group(stats, entry_name(group), entry_value(group));
}
