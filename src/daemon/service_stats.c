/* `adapt-ctl stats`: every layer's counters as one JSON object. adapt-ctl does the rest. */
#include <json.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "control_admin.h"
#include "daemon_state.h"

/* An object being filled. A shortage of memory is noted, and fails the call at the end. */
struct group {
    json_object *object;
    bool *failed;
};

static json_object *put(struct group group, const char *name, json_object *value)
{
    if (group.object && value && json_object_object_add(group.object, name, value) == 0)
        return value;
    json_object_put(value);
    *group.failed = true;
    return NULL;
}

static struct group put_group(struct group parent, const char *name)
{
    return (struct group){put(parent, name, json_object_new_object()), parent.failed};
}

static void put_number(struct group group, const char *name, uint64_t value)
{
    put(group, name, json_object_new_uint64(value));
}

static void put_text(struct group group, const char *name, const char *text)
{
    char escaped[TEXT_ESCAPED_SIZE(PATH_MAX)];

    put(group, name,
        json_object_new_string(text_escape(escaped, sizeof(escaped), text, strlen(text))));
}

#define PUT_FIELD(group, counters, field) put_number(group, #field, (counters).field)

static void put_identity(struct group root, struct daemon *daemon)
{
    const struct pool *pool = daemon->fs->store.pool;

    put_text(root, "version", ADAPT_VERSION);
    put_text(root, "pool", daemon->pool_path);
    put_text(root, "mountpoint", daemon->point);
    put_text(root, "medium", pool_medium_name(pool->medium));
    put_text(root, "cache", cache_mode_name(daemon->options.cache));
    put(root, "read_only", json_object_new_boolean(daemon_read_only(daemon)));
    put(root, "failed", json_object_new_boolean(pool_failure(pool) != 0));
    put_number(root, "uptime_ns", monotonic_ns() - daemon->started_ns);
}

static void put_latency(struct group latency, const char *name, const struct meter_row *row)
{
    struct group group = put_group(latency, name);

    put_number(group, "total_ns", row->total_ns);
    struct group buckets = put_group(group, "buckets");
    for (unsigned i = 0; i < METER_BUCKETS; i++) {
        char limit[24];
        if (row->buckets[i] == 0)
            continue;
        (void)snprintf(limit, sizeof(limit), "%llu", (unsigned long long)meter_bucket_limit(i));
        put_number(buckets, limit, row->buckets[i]);
    }
}

static void put_requests(struct group root, struct daemon *daemon)
{
    struct meter *sum = calloc(1, sizeof(*sum));
    struct worker_counters counters;

    if (!sum) {
        *root.failed = true;
        return;
    }
    workers_measure(daemon, sum, &counters);
    struct group requests = put_group(root, "requests");
    struct group latency = put_group(root, "latency");
    for (unsigned opcode = 0; opcode < METER_OPCODES; opcode++) {
        const char *name = meter_opcode_name(opcode);
        if (name)
            put_number(requests, name, sum->rows[opcode].count);
        if (name && sum->rows[opcode].total_ns > 0)
            put_latency(latency, name, &sum->rows[opcode]);
    }
    free(sum);

    struct group workers = put_group(root, "workers");
    PUT_FIELD(workers, counters, limit);
    PUT_FIELD(workers, counters, started);
    PUT_FIELD(workers, counters, polled);
    PUT_FIELD(workers, counters, slept);
    PUT_FIELD(workers, counters, hand_overs);
}

static void put_store(struct group root, struct store *store)
{
    struct alloc_usage usage;
    struct journal_stats stats;
    struct pool_counters pool = pool_counters(store->pool);

    alloc_usage(store->alloc, &usage);
    struct group space = put_group(root, "space");
    put_number(space, "total_bytes", usage.total);
    put_number(space, "system_bytes", usage.system);
    put_number(space, "free_bytes", usage.free);
    put_number(space, "available_bytes", usage.available);

    journal_stats(store->journal, &stats);
    struct group journal = put_group(root, "journal");
    PUT_FIELD(journal, stats, commits);
    PUT_FIELD(journal, stats, record_bytes);
    PUT_FIELD(journal, stats, retries);
    PUT_FIELD(journal, stats, checkpoints);
    PUT_FIELD(journal, stats, live_bytes);
    PUT_FIELD(journal, stats, damage_seen);
    PUT_FIELD(journal, stats, recovered_records);
    PUT_FIELD(journal, pool, fences);
    PUT_FIELD(journal, pool, syncs);
}

static void put_files(struct group root, struct fs *fs)
{
    struct fs_counters counters;
    struct data_counters data;

    fs_counters(fs, &counters);
    struct group files = put_group(root, "files");
    PUT_FIELD(files, counters, bytes_read);
    PUT_FIELD(files, counters, bytes_written);
    PUT_FIELD(files, counters, inodes_made);
    PUT_FIELD(files, counters, inodes_freed);

    data_counters(fs->data, &data);
    struct group writes = put_group(root, "writes");
    PUT_FIELD(writes, data, fresh_bytes);
    PUT_FIELD(writes, data, journaled_bytes);
    PUT_FIELD(writes, data, swapped_bytes);
    PUT_FIELD(writes, data, in_place_bytes);

    struct group regions = put_group(root, "regions");
    put_number(regions, "live", data.regions);
    put_number(regions, "mappings", data.region_mappings);
    put_number(regions, "evictions", data.region_evictions);
    put_number(regions, "reads", data.region_reads);
    PUT_FIELD(regions, data, table_reads);
}

static void put_by_class(struct group group, enum fs_class class, const char *what, uint64_t value)
{
    char name[48];

    (void)snprintf(name, sizeof(name), "%s_%s", fs_class_name(class), what);
    put_number(group, name, value);
}

static void put_cache(struct group root, struct cache *cache)
{
    struct cache_stats stats;

    cache_measure(cache, &stats);
    struct group residency = put_group(root, "residency");
    struct group caching = put_group(root, "caching");
    put_number(residency, "limit_bytes", stats.limit);
    put_number(residency, "budget_bytes", stats.budget);
    for (enum fs_class which = FS_CLASS_METADATA; which < FS_CLASSES; which++) {
        const struct cache_class_stats *own = &stats.classes[which];

        put_by_class(residency, which, "bytes", own->in_pool + own->in_kernel);
        put_by_class(residency, which, "pool_bytes", own->in_pool);
        put_by_class(residency, which, "kernel_bytes", own->in_kernel);
        put_by_class(caching, which, "hit_bytes", own->hit_bytes);
        put_by_class(caching, which, "miss_bytes", own->miss_bytes);
        put_by_class(caching, which, "evicted_bytes", own->evicted_bytes);
    }
    put_number(residency, "unused_bytes", stats.unused);
    PUT_FIELD(caching, stats, reviews);
    PUT_FIELD(caching, stats, censuses);
    PUT_FIELD(caching, stats, refills);
}

static void put_names(struct group root, struct names *names)
{
    struct names_counters counters;

    names_counters(names, &counters);
    PUT_FIELD(root, counters, areas);
    struct group sans = put_group(root, "sans");
    PUT_FIELD(sans, counters, positive_splits);
    PUT_FIELD(sans, counters, negative_splits);
    PUT_FIELD(sans, counters, merges);
    PUT_FIELD(sans, counters, inherits);
    PUT_FIELD(sans, counters, passes);
    PUT_FIELD(sans, counters, entries_moved);
    PUT_FIELD(sans, counters, entries_rewritten);
}

static void emit_counter(void *sink, const char *name, uint64_t value)
{
    put_number(*(struct group *)sink, name, value);
}

static void put_services(struct group root, struct daemon *daemon)
{
    for (unsigned id = 0; id < CONTROL_SERVICES; id++) {
        const char *name;
        const struct service *service = services_find(id, &name);

        if (!service || !service->count)
            continue;
        struct group group = put_group(root, name);
        service->count(daemon_service(daemon, id), emit_counter, &group);
    }
}

static int stats_call(void *context, struct control_session *session,
                      struct control_request *request, struct error *error)
{
    struct daemon *daemon = context;
    bool failed = false;
    size_t length = 0;

    (void)error;
    if (request->operation == STATS_IS_READ_ONLY)
        return daemon_read_only(daemon);
    if (request->operation != STATS_AS_JSON)
        return -EPROTO;

    struct group root = {json_object_new_object(), &failed};
    put_identity(root, daemon);
    put_requests(root, daemon);
    put_store(root, &daemon->fs->store);
    put_files(root, daemon->fs);
    if (daemon->cache)
        put_cache(root, daemon->cache);
    put_names(root, daemon->fs->names);
    put_services(root, daemon);
    const char *text =
        failed ? NULL
               : json_object_to_json_string_length(root.object, JSON_C_TO_STRING_PLAIN, &length);
    int result = text ? control_write(session, text, length) : -ENOMEM;
    json_object_put(root.object);
    return result;
}

const struct service service_stats = {.call = stats_call};
