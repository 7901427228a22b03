/* The course of a repair: recovery, then the superblocks, and then all the rest if it needs it. */
#include <inttypes.h>
#include <stdio.h>

#include "check.h"
#include "direct.h"
#include "repair_private.h"

struct job {
    const char *path;
    const struct repair_options *options;
    struct report *changes;
    struct error *error;
    struct fs_options writing;
    struct fs_options viewing;
    struct store store; /* the pool itself, whose lock covers the views */
    bool journal_damaged;
    bool was_interrupted;
    bool superblock_damaged;
};

static bool means_damage(int result)
{
    return result == -EIO || result == -EUCLEAN;
}

/* Changes nothing. */
static int take_stock(struct job *job)
{
    struct store store;
    struct store_options options = job->viewing.store;
    options.pool.repair = false; /* so that it takes the lock */
    TRY(store_open(&store, job->path, &options, job->error));
    struct journal_stats journal;
    struct report superblocks = {0};
    journal_stats(store.journal, &journal);
    pool_check(store.pool, &superblocks);
    job->journal_damaged = journal.salvaged;
    job->was_interrupted = store.pool->super.ro_compat & POOL_RO_COMPAT_REPAIRING;
    job->superblock_damaged = superblocks.problems > job->was_interrupted;
    bool has_clients = pool_has_clients(store.pool);
    store_drop(&store);
    if (has_clients)
        return error_set(job->error, -EBUSY,
                         "pool '%s' is still mapped by a direct client; end the processes that "
                         "`fuser` shows for it",
                         ESCAPED(job->path));
    return 0;
}

static int write_failed(struct job *job, int result)
{
    return error_set(job->error, result, "cannot write to pool '%s': %s; check its medium",
                     ESCAPED(job->path), strerror(-result));
}

/* Replaying a damaged journal leaves a pool that looks recovered, and must not be mounted. */
static int forbid_mounting(struct job *job)
{
    struct pool *pool;
    TRY(pool_open(job->path, &job->writing.store.pool, &pool, job->error));
    int result = pool_publish_repair(pool, true);
    pool_close(pool);
    return result < 0 ? write_failed(job, result) : 0;
}

/* As a mount would. A lease that damage keeps from being folded is found, and dropped, later. */
static void fold_direct_logs(const struct job *job)
{
    struct fs *fs;
    if (job->was_interrupted || fs_open(job->path, &job->writing, &fs, NULL) < 0)
        return;
    if (direct_recover(fs, NULL) == 0)
        (void)journal_checkpoint(fs->store.journal);
    fs_drop(fs);
}

/* ---- Rebuilding ---- */

static int survey(struct repair *repair)
{
    TRY(gather_entries(repair));
    TRY(gather_snodes(repair));
    TRY(find_parents(repair));
    TRY(judge_snodes(repair));
    TRY(gather_edges(repair));
    TRY(judge_edges(repair));
    return gather_contents(repair);
}

static int make_draft(struct job *job, struct repair *repair, bool spare_old, struct error *why)
{
    TRY(store_open(&repair->draft.store, job->path, &job->viewing.store, why));
    TRY(audit_begin(repair->draft.store.alloc, &repair->quiet, &repair->claims));
    TRY(survey(repair));
    TRY(draft_begin(repair, spare_old));
    TRY(draft_graph(repair));
    TRY(draft_tree(repair));
    TRY(draft_verify(repair, why));
    note_snode_losses(repair);
    note_change(repair, "the tables, the directories and the allocator's map are rebuilt %s",
                spare_old ? "in free space" : "over the old ones, for lack of room");
    return repair->short_of_memory ? -ENOMEM : 0;
}

static void discard_draft(struct repair *repair)
{
    struct fs *draft = &repair->draft;
    audit_end(repair->claims);
    names_close(draft->names);
    if (draft->data)
        data_close(draft->data);
    graph_close(draft->graph);
    store_drop(&draft->store);
    findings_free(repair);
}

static int explain_failure(struct job *job, int result, const struct error *why)
{
    if (result == -ENOMEM)
        return error_set(job->error, result, "not enough memory to repair pool '%s'; free some",
                         ESCAPED(job->path));
    if (result == -ENOSPC)
        (void)error_set(job->error, result, "it has no room for new tables");
    else
        (void)error_set(job->error, result, "what is left of it does not fit together: %s",
                        why->text[0] ? why->text : strerror(-result));
    return REPAIR_IMPOSSIBLE;
}

static int conclude(struct job *job, struct repair *repair)
{
    for (size_t at = 0; at < repair->notes.count;) {
        const char *line = (const char *)repair->notes.items + at;
        report_problem(job->changes, "%s", line);
        at += strlen(line) + 1;
    }
    if (repair->losses > 0 && !job->options->accept_loss)
        return REPAIR_WOULD_LOSE;
    int result = draft_publish(repair, &job->store);
    return result < 0 ? write_failed(job, result) : REPAIR_DONE;
}

static int rebuild(struct job *job, struct store *old, struct audit *old_claims)
{
    for (bool spare_old = true;; spare_old = false) {
        struct repair repair = {
            .old = old, .reader = {.store = old, .pool = old->pool}, .old_claims = old_claims};
        struct error why = {""};
        int result = make_draft(job, &repair, spare_old, &why);
        bool again = result == -ENOSPC && spare_old;
        if (!again)
            result = result < 0 ? explain_failure(job, result, &why) : conclude(job, &repair);
        discard_draft(&repair);
        if (!again)
            return result;
    }
}

/* `fs` is NULL if the damage keeps the layers above the store from opening. */
static int mend_view(struct job *job, struct store *old, struct fs *fs)
{
    struct report problems = {0};
    struct audit *claims = NULL;
    int result = audit_begin(old->alloc, &problems, &claims);
    if (result == 0)
        result = fs ? check_claims(fs, claims, &problems) : -EIO;
    if (result == 0)
        result = audit_compare(claims);

    if (result == -ENOMEM)
        result = explain_failure(job, result, NULL);
    else if (result < 0 || problems.problems > 0 || job->was_interrupted)
        result = rebuild(job, old, claims);
    else if ((result = pool_publish_repair(job->store.pool, false)) < 0)
        result = write_failed(job, result);
    audit_end(claims);
    return result;
}

static int mend(struct job *job)
{
    struct fs *fs;
    struct store old;
    int result = fs_open(job->path, &job->viewing, &fs, job->error);
    if (result == 0) {
        result = mend_view(job, &fs->store, fs);
        fs_drop(fs);
    } else if (means_damage(result)) {
        TRY(store_open(&old, job->path, &job->viewing.store, job->error));
        result = mend_view(job, &old, NULL);
        store_drop(&old);
    }
    return result;
}

int repair_pool(const char *path, const struct repair_options *options, struct report *changes,
                struct error *error)
{
    struct job job = {.path = path, .options = options, .changes = changes, .error = error};
    job.writing.store = (struct store_options){
        .pool = {.repair = true, .simulator = options->simulator},
        .journal = {.manual = true, .salvage = true},
    };
    job.viewing = job.writing;
    job.viewing.store.pool.inspect = true;

    int result = take_stock(&job);
    if (result < 0)
        return means_damage(result) ? REPAIR_IMPOSSIBLE : result;
    if (job.journal_damaged) {
        report_problem(changes, "the journal is replayed without its damaged part, so the latest "
                                "changes may be lost");
        if (!options->accept_loss)
            return REPAIR_WOULD_LOSE;
        TRY(forbid_mounting(&job));
    }
    fold_direct_logs(&job);
    TRY(store_open(&job.store, path, &job.writing.store, error));
    result = mend(&job);
    if (result == REPAIR_DONE && job.superblock_damaged)
        report_problem(changes, "a superblock is restored from its twin");
    int closed = store_close(&job.store);
    return result == REPAIR_DONE && closed < 0 ? write_failed(&job, closed) : result;
}
