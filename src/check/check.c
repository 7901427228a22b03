#include "check.h"

#include <string.h>

#include "direct.h"

static void summarize(struct fs *fs, const struct fs_census *census, struct check_summary *summary)
{
    struct alloc_usage usage;
    struct journal_stats journal;
    alloc_usage(fs->store.alloc, &usage);
    journal_stats(fs->store.journal, &journal);
    *summary = (struct check_summary){
        .files = census->files + census->symlinks + census->specials,
        .directories = census->directories,
        .unlinked = census->unlinked,
        .size = usage.total,
        .used = usage.total - usage.free,
        .recovered_records = journal.recovered_records,
        .was_clean = journal.was_clean,
    };
    memcpy(summary->label, fs->store.pool->super.label, POOL_LABEL_MAX);
}

static int check_layers(struct fs *fs, struct audit *audit, struct report *report,
                        struct fs_census *census)
{
    TRY(graph_check(fs->graph, audit, report));
    TRY(names_check(fs->names, audit, report));
    TRY(fs_check(fs, audit, report, census));
    return direct_check(fs, audit, report);
}

int check_claims(struct fs *fs, struct audit *audit, struct report *report)
{
    return check_layers(fs, audit, report, NULL);
}

static int check_still(struct fs *fs, struct report *report, struct check_summary *summary)
{
    /* A thread may still be deleting what the last owner left. If it fails, the check says why. */
    if (!fs->options.read_only && !fs->options.store.journal.manual)
        (void)fs_settle(fs);
    TRY(journal_checkpoint(fs->store.journal));
    pool_check(fs->store.pool, report);

    struct journal_stats journal;
    journal_stats(fs->store.journal, &journal);
    if (journal.salvaged)
        report_problem(report, "the journal has a damaged mark or record, so the latest changes "
                               "may be lost");

    struct audit *audit;
    struct fs_census census = {0};
    TRY(audit_begin(fs->store.alloc, report, &audit));
    int result = check_layers(fs, audit, report, &census);
    if (result == 0)
        result = audit_compare(audit);
    audit_end(audit);
    if (summary)
        summarize(fs, &census, summary);
    return result;
}

int check_fs(struct fs *fs, struct report *report, struct check_summary *summary)
{
    names_pause(fs->names);
    int result = check_still(fs, report, summary);
    names_resume(fs->names);
    return result;
}

static bool means_damage(int result)
{
    return result == -EIO || result == -EUCLEAN;
}

int check_pool(const char *path, struct report *report, struct check_summary *summary,
               struct error *error)
{
    const struct fs_options options = {.store = {.pool.inspect = true, .journal.salvage = true}};
    struct error cause;
    struct fs *fs;
    if (summary)
        *summary = (struct check_summary){0};
    int result = fs_open(path, &options, &fs, &cause);
    if (means_damage(result)) {
        report_problem(report, "%s", cause.text);
        return 0;
    }
    if (result < 0)
        return error_set(error, result, "%s", cause.text);

    result = direct_recover(fs, &cause);
    if (result == 0)
        result = check_fs(fs, report, summary);
    fs_drop(fs);
    if (means_damage(result)) {
        report_problem(report, "the pool is too damaged for the check to reach its end");
        return 0;
    }
    if (result < 0)
        return error_set(error, result, "cannot finish checking %s: %s", ESCAPED(path),
                         strerror(-result));
    return 0;
}
