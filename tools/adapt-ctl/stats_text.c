/* Statistics for people: a report, and lines of rates in the manner of vmstat. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "stats.h"

#define CELL 16

static const char *format_time(char out[static CELL], double ns)
{
    static const char *const units[] = {"ns", "us", "ms", "s"};
    size_t unit = 0;

    for (; ns >= 999.5 && unit + 1 < COUNT_OF(units); unit++)
        ns /= 1000;
    (void)snprintf(out, CELL, "%.3g%s", ns, units[unit]);
    return ns > 0 ? out : "-";
}
#define TIME_TEXT(ns) format_time((char[CELL]){0}, (double)(ns))

/* At most five characters. */
static const char *format_amount(char out[static CELL], double amount, double base)
{
    static const char *const units[] = {"", "K", "M", "G", "T", "P"};
    size_t unit = 0;

    for (; amount >= (unit ? 999.5 : 9999.5) && unit + 1 < COUNT_OF(units); unit++)
        amount /= base;
    (void)snprintf(out, CELL, "%.*f%s", unit > 0 && amount < 99.95, amount, units[unit]);
    return out;
}
#define COUNT_TEXT(count) format_amount((char[CELL]){0}, (count), 1000)
#define BYTES_TEXT(bytes) format_amount((char[CELL]){0}, (bytes), 1024)

/* ---- The report ---- */

static void print_requests(json_object *stats)
{
    printf("\n%-18s %12s %8s %8s %8s %8s %8s\n", "request", "count", "mean", "p50", "p99", "p99.9",
           "max");
    for (struct lh_entry *opcode = stats_first(stats_member(stats, "latency")); opcode;
         opcode = lh_entry_next(opcode)) {
        json_object *row = entry_value(opcode);
        uint64_t mean_ns =
            stats_number(row, NULL, "total_ns") / MAX(stats_number(row, NULL, "count"), 1);
        printf("%-18s %12" PRIu64 " %8s %8s %8s %8s %8s\n", ESCAPED(entry_name(opcode)),
               stats_number(stats, "requests", entry_name(opcode)), TIME_TEXT(mean_ns),
               TIME_TEXT(stats_number(row, NULL, "p50_ns")),
               TIME_TEXT(stats_number(row, NULL, "p99_ns")),
               TIME_TEXT(stats_number(row, NULL, "p999_ns")),
               TIME_TEXT(stats_number(row, NULL, "max_ns")));
    }
}

static void print_group(const char *title, json_object *group)
{
    printf("\n%s\n", ESCAPED(title));
    for (struct lh_entry *counter = stats_first(group); counter; counter = lh_entry_next(counter)) {
        const char *name = entry_name(counter);
        uint64_t value = json_object_get_uint64(entry_value(counter));
        if (strstr(name, "bytes"))
            printf("  %-24s %12s\n", ESCAPED(name), SIZE_TEXT(value));
        else
            printf("  %-24s %12" PRIu64 "\n", ESCAPED(name), value);
    }
}

void stats_print_text(json_object *stats)
{
    uint64_t seconds = stats_number(stats, NULL, "uptime_ns") / 1000000000;

    printf("%s on %s\n", stats_text(stats, "pool"), stats_text(stats, "mountpoint"));
    printf("medium %s, cache=%s, %s, %" PRIu64 " areas, up %" PRIu64 ":%02u:%02u\n",
           stats_text(stats, "medium"), stats_text(stats, "cache"),
           stats_number(stats, NULL, "failed")      ? "FAILED and read-only: see the daemon's log"
           : stats_number(stats, NULL, "read_only") ? "read-only"
                                                    : "writable",
           stats_number(stats, NULL, "areas"), seconds / 3600, (unsigned)(seconds / 60 % 60),
           (unsigned)(seconds % 60));
    print_requests(stats);
    for (struct lh_entry *group = stats_first(stats); group; group = lh_entry_next(group))
        if (stats_is_plain_group(group))
            print_group(entry_name(group), entry_value(group));
}

/* ---- Rates ---- */

struct interval {
    json_object *now, *before;
    double seconds;
};

static double change(const struct interval *interval, const char *group, const char *name)
{
    return (double)(stats_number(interval->now, group, name) -
                    stats_number(interval->before, group, name));
}

static double rate(const struct interval *interval, const char *group, const char *name)
{
    return change(interval, group, name) / interval->seconds;
}

/* Only a `file` pool has pages that come and go. */
#define RESIDENT_TEXT(stats, name)                                                                 \
    (stats_member(stats, "residency") ? BYTES_TEXT((double)stats_number(stats, "residency", name)) \
                                      : "-")

#define RATES_FORMAT "%6s %7s %7s %6s %6s %6s %6s %6s %6s %5s %7s %5s %5s %6s %5s %5s %5s\n"

void stats_print_heading(void)
{
    printf("-------requests------- ----mount---- ----direct--- ------journal------%28s "
           "----resident-----\n",
           "");
    printf(RATES_FORMAT, "per s", "p50", "p99", "read", "write", "read", "write", "commit", "bytes",
           "sync", "regions", "areas", "moves", "free", "meta", "small", "large");
}

void stats_print_rates(json_object *now, json_object *before)
{
    struct interval span = {now, before, 0};
    struct histogram times = {0};

    span.seconds = MAX(change(&span, NULL, "uptime_ns"), 1) / 1e9;
    for (struct lh_entry *opcode = stats_first(stats_member(now, "latency")); opcode;
         opcode = lh_entry_next(opcode))
        histogram_add(&times, entry_value(opcode), 1);
    for (struct lh_entry *opcode = stats_first(stats_member(before, "latency")); opcode;
         opcode = lh_entry_next(opcode))
        histogram_add(&times, entry_value(opcode), -1);
    double moves = change(&span, "sans", "positive_splits") +
                   change(&span, "sans", "negative_splits") + change(&span, "sans", "merges") +
                   change(&span, "sans", "inherits");

    printf(RATES_FORMAT, COUNT_TEXT((double)times.count / span.seconds),
           TIME_TEXT(histogram_percentile(&times, 0.5)),
           TIME_TEXT(histogram_percentile(&times, 0.99)),
           BYTES_TEXT(rate(&span, "files", "bytes_read")),
           BYTES_TEXT(rate(&span, "files", "bytes_written")),
           BYTES_TEXT(rate(&span, "direct", "bytes_read")),
           BYTES_TEXT(rate(&span, "direct", "bytes_written")),
           COUNT_TEXT(rate(&span, "journal", "commits")),
           BYTES_TEXT(rate(&span, "journal", "record_bytes")),
           COUNT_TEXT(rate(&span, "journal", "syncs")),
           COUNT_TEXT((double)stats_number(now, "regions", "live")),
           COUNT_TEXT((double)stats_number(now, NULL, "areas")), COUNT_TEXT(moves),
           BYTES_TEXT((double)stats_number(now, "space", "available_bytes")),
           RESIDENT_TEXT(now, "metadata_bytes"), RESIDENT_TEXT(now, "small_bytes"),
           RESIDENT_TEXT(now, "large_bytes"));
}
