/* The checker's part: leases hold their space, and agree with the marks on their files. */
#include <inttypes.h>

#include "direct_owner.h"

/* What an open lease has put on a file. */
struct mark {
    snode_id file;
    enum lease_kind kind;
    bool found;
};

static int log_is_owned(struct fs *fs, struct tx *tx, snode_id snode,
                        const struct lease_state *state)
{
    uint64_t pages = state->phase == LEASE_OPEN ? SLOT_RESCUE + RESCUE_PAGES : 1;
    struct data_run run;
    TRY(data_run_at(fs->data, tx, snode, 0, pages, &run));
    if (run.state == DATA_HOLE)
        return state->phase == LEASE_CLOSED;
    return run.at.v == state->log_at && run.pages == pages;
}

static int check_lease(struct fs *fs, snode_id snode, struct audit *audit, struct report *report,
                       struct vec *marks)
{
    struct journal *journal = fs->store.journal;
    struct lease_state state;
    data_check_file(fs->data, snode, audit, report);
    if (TX_READ(journal, tx, lease_load_state(fs, tx, snode, &state)) < 0) {
        report_problem(report, "lease %" PRIu32 ": its state is damaged", snode.v);
        return 0;
    }
    if (state.kind == LEASE_WRITE && TX_READ(journal, tx, log_is_owned(fs, tx, snode, &state)) != 1)
        report_problem(report, "lease %" PRIu32 ": its log is not in its own pages", snode.v);
    if (state.phase != LEASE_OPEN)
        return 0;
    struct mark *mark = vec_append(marks, sizeof(*mark), 1);
    if (!mark)
        return -ENOMEM;
    *mark = (struct mark){.file = SNODE(state.file), .kind = state.kind};
    return 0;
}

static bool match_marks(struct vec *marks, snode_id file, enum lease_kind kind)
{
    bool any = false;
    for (size_t i = 0; i < marks->count; i++) {
        struct mark *mark = (struct mark *)marks->items + i;
        if (mark->file.v == file.v && mark->kind == kind)
            any = mark->found = true;
    }
    return any;
}

static void check_marks(struct fs *fs, struct report *report, struct vec *marks)
{
    struct journal *journal = fs->store.journal;
    for (snode_id id = SNODE(0), next = id;; id = next) {
        /* Damage to s-nodes and to maps is for the layers below to report. */
        int result = TX_READ(journal, tx, snode_next(fs->graph, tx, id, &next));
        if (result < 0 && (result != -EIO || next.v <= id.v))
            break;
        struct data_info info;
        if (result < 0 || TX_READ(journal, tx, data_stat(fs->data, tx, next, &info)) < 0)
            continue;
        if ((info.leased && !match_marks(marks, next, LEASE_WRITE)) ||
            (info.pinned && !match_marks(marks, next, LEASE_PIN)))
            report_problem(report, "inode %" PRIu32 ": it is marked for a lease that is gone",
                           next.v);
    }
    for (size_t i = 0; i < marks->count; i++) {
        const struct mark *mark = (const struct mark *)marks->items + i;
        if (!mark->found)
            report_problem(report, "inode %" PRIu32 ": it has a lease but is not marked for one",
                           mark->file.v);
    }
}

int direct_check(struct fs *fs, struct audit *audit, struct report *report)
{
    struct vec ids = {0}, marks = {0};
    int result = todo_gather(fs->graph, TODO_LEASE, &ids) == -ENOMEM ? -ENOMEM : 0;
    for (size_t i = 0; result == 0 && i < ids.count; i++)
        result = check_lease(fs, ((const snode_id *)ids.items)[i], audit, report, &marks);
    if (result == 0)
        check_marks(fs, report, &marks);
    vec_free(&ids);
    vec_free(&marks);
    return result;
}
