/* The views of the pool as a whole: `summary` and `journal`. */
#include "dump_private.h"

static const char *uuid_text(char out[static 37], const uint8_t uuid[static 16])
{
    char *end = out;
    for (unsigned i = 0; i < 16; i++) {
        if (i == 4 || i == 6 || i == 8 || i == 10)
            *end++ = '-';
        end += snprintf(end, 3, "%02x", uuid[i]);
    }
    return out;
}

static const char *state_name(struct dump *dump, const struct journal_stats *stats)
{
    const struct pool *pool = dump->fs->store.pool;
    if (!pool->options.inspect)
        return pool_failure(pool) ? "failed" : "mounted";
    if (stats->salvaged)
        report_problem(&dump->report, "part of the journal is damaged, and was skipped");
    return stats->salvaged ? "damaged" : stats->was_clean ? "clean" : "needs_recovery";
}

static void show_pool(struct dump *dump)
{
    struct sheet *sheet = &dump->sheet;
    const struct pool *pool = dump->fs->store.pool;
    const struct pool_super *super = &pool->super;
    struct journal_stats stats;

    journal_stats(dump->fs->store.journal, &stats);
    pool_check(pool, &dump->report);
    sheet_group(sheet, "pool");
    sheet_bytes(sheet, "label", super->label, strnlen(super->label, sizeof(super->label)));
    sheet_word(sheet, "uuid", uuid_text((char[37]){0}, super->uuid));
    sheet_word(sheet, "medium", pool_medium_name(pool->medium));
    sheet_size(sheet, "size", pool_size(pool));
    sheet_word(sheet, "state", state_name(dump, &stats));
    sheet_time(sheet, "created", super->created, 0);
    sheet_number(sheet, "format_version", super->version);
    sheet_hex(sheet, "compat", super->compat);
    sheet_hex(sheet, "ro_compat", super->ro_compat);
    sheet_hex(sheet, "incompat", super->incompat);
    sheet_group_end(sheet);
}

static void show_usage(struct dump *dump)
{
    struct sheet *sheet = &dump->sheet;
    struct alloc_usage usage;

    alloc_usage(dump->fs->store.alloc, &usage);
    sheet_group(sheet, "usage");
    sheet_size(sheet, "total", usage.total);
    sheet_size(sheet, "used", usage.total - usage.free);
    sheet_size(sheet, "system", usage.system);
    sheet_size(sheet, "free", usage.free);
    sheet_size(sheet, "available", usage.available);
    sheet_group_end(sheet);
}

static void show_wipes(struct dump *dump)
{
    struct store_wipes wipes;
    struct journal_stats stats;

    store_wipes(&dump->fs->store, &wipes);
    journal_stats(dump->fs->store.journal, &stats);
    sheet_group(&dump->sheet, "wipes");
    sheet_size(&dump->sheet, "pending", wipes.pending_bytes);
    sheet_word(&dump->sheet, "journal",
               stats.secrets_left || wipes.pending_records ? "pending" : "clear");
    sheet_group_end(&dump->sheet);
}

struct census {
    uint64_t files, directories, symlinks, specials, unlinked, applications, snodes, nodes;
};

static int count_snode(void *context, const struct snode *snode)
{
    struct census *census = context;
    const struct snode_head *head = &snode->head;

    census->snodes++;
    census->nodes += head->nodes;
    if (head->kind != SNODE_INODE)
        census->applications += head->kind == SNODE_APPLICATION;
    else if (head->todo & (TODO_ORPHAN | TODO_DELETE))
        census->unlinked++;
    else if (S_ISREG(head->mode))
        census->files++;
    else if (S_ISDIR(head->mode))
        census->directories++;
    else if (S_ISLNK(head->mode))
        census->symlinks++;
    else
        census->specials++;
    return 0;
}

int view_summary(struct dump *dump)
{
    struct sheet *sheet = &dump->sheet;
    struct census census = {0};
    uint32_t areas;

    show_pool(dump);
    show_usage(dump);
    show_wipes(dump);
    TRY(dump_each_snode(dump, count_snode, &census, true));
    if (!dump_readable(dump, DUMP_READ(dump, tx, names_area_count(dump->fs->names, tx, &areas)),
                       "the area table"))
        areas = 0;
    sheet_group(sheet, "counts");
    sheet_number(sheet, "files", census.files);
    sheet_number(sheet, "directories", census.directories);
    sheet_number(sheet, "symlinks", census.symlinks);
    sheet_number(sheet, "specials", census.specials);
    sheet_number(sheet, "unlinked", census.unlinked);
    sheet_number(sheet, "application_snodes", census.applications);
    sheet_number(sheet, "snodes", census.snodes);
    sheet_number(sheet, "nodes", census.nodes);
    sheet_number(sheet, "areas", areas);
    sheet_group_end(sheet);
    return 0;
}

/* ---- The journal ---- */

const char *todo_text(char out[static 64], unsigned reasons)
{
    static const char *const names[] = {"orphan", "delete",  "truncate", "bit3",
                                        "lease",  "collect", "discard",  "bit7"};
    char *end = out;
    for (unsigned bit = 0; bit < COUNT_OF(names); bit++)
        if (reasons >> bit & 1)
            end = stpcpy(stpcpy(end, end == out ? "" : ","), names[bit]);
    return end == out ? NULL : out;
}

static void show_lanes(struct dump *dump)
{
    static const struct column columns[] = {{"lane", 4},          {"offset", 12},     {"size", 10},
                                            {"live_records", 12}, {"live_bytes", 10}, {0}};
    struct sheet *sheet = &dump->sheet;
    const struct store *store = &dump->fs->store;

    sheet_table(sheet, "lanes", columns);
    for (unsigned number = 0; number < store->pool->super.lane_count; number++) {
        struct journal_lane_info lane;
        journal_lane_info(store->journal, number, &lane);
        /* Recovery has retired them in private, but on the medium they are live. */
        if (store->pool->options.inspect)
            lane.live_records = lane.live_bytes = 0;
        for (size_t i = 0; i < dump->options.recovered_count; i++) {
            const struct journal_record_info *record = &dump->options.recovered[i];
            lane.live_records += record->lane == number;
            lane.live_bytes += record->lane == number ? record->bytes : 0;
        }
        sheet_row(sheet);
        sheet_number(sheet, "lane", number);
        sheet_number(sheet, "offset", lane.at.v);
        sheet_size(sheet, "size", lane.size);
        sheet_number(sheet, "live_records", lane.live_records);
        sheet_size(sheet, "live_bytes", lane.live_bytes);
        sheet_row_end(sheet);
    }
    sheet_table_end(sheet);
}

static void show_records(struct dump *dump)
{
    static const struct column columns[] = {{"lane", 4},   {"sequence", 12}, {"bytes", 10},
                                            {"stores", 6}, {"notes", 5},     {0}};
    struct sheet *sheet = &dump->sheet;

    sheet_table(sheet, "records", columns);
    for (size_t i = 0; i < dump->options.recovered_count; i++) {
        const struct journal_record_info *record = &dump->options.recovered[i];
        sheet_row(sheet);
        sheet_number(sheet, "lane", record->lane);
        sheet_number(sheet, "sequence", record->sequence);
        sheet_size(sheet, "bytes", record->bytes);
        sheet_number(sheet, "stores", record->stores);
        sheet_number(sheet, "notes", record->notes);
        sheet_row_end(sheet);
    }
    sheet_table_end(sheet);
}

static int show_todo(struct dump *dump)
{
    static const struct column columns[] = {{"snode", 9}, {"lane", 4}, {"reasons", 0}, {0}};
    struct sheet *sheet = &dump->sheet;
    struct vec ids = {0};
    int result = 0;

    if (dump_may_see_all(dump))
        dump_readable(dump, todo_gather(dump->fs->graph, TODO_ANY, &ids), "the to-do lists");
    sheet_table(sheet, "todo", columns);
    for (size_t i = 0; i < ids.count && (result = dump_progress(dump, i, ids.count)) == 0; i++) {
        snode_id id = ((const snode_id *)ids.items)[i];
        struct snode snode;
        if (!dump_readable(dump, DUMP_READ(dump, tx, snode_watch(dump->fs->graph, tx, id, &snode)),
                           "s-node %" PRIu32, id.v))
            continue;
        sheet_row(sheet);
        sheet_number(sheet, "snode", id.v);
        sheet_number(sheet, "lane", snode.head.todo_lane);
        sheet_word(sheet, "reasons", todo_text((char[64]){0}, snode.head.todo));
        sheet_row_end(sheet);
    }
    sheet_table_end(sheet);
    vec_free(&ids);
    return result;
}

int view_journal(struct dump *dump)
{
    struct sheet *sheet = &dump->sheet;
    const struct pool_super *super = &dump->fs->store.pool->super;
    struct journal_stats stats;

    journal_stats(dump->fs->store.journal, &stats);
    sheet_group(sheet, "journal");
    sheet_word(sheet, "state", state_name(dump, &stats));
    sheet_size(sheet, "size", super->lane_count * super->lane_size);
    sheet_number(sheet, "last_sequence", stats.last_sequence);
    sheet_number(sheet, "recovered_records", stats.recovered_records);
    if (!dump->fs->store.pool->options.inspect) {
        sheet_number(sheet, "retired_sequence", stats.retired_sequence);
        sheet_number(sheet, "commits", stats.commits);
        sheet_size(sheet, "record_bytes", stats.record_bytes);
        sheet_number(sheet, "retries", stats.retries);
        sheet_number(sheet, "checkpoints", stats.checkpoints);
    }
    sheet_group_end(sheet);
    show_lanes(dump);
    if (dump->fs->store.pool->options.inspect)
        show_records(dump);
    return show_todo(dump);
}
