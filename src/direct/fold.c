/* Folding a client's log into its file, and taking the file back from a client in any state. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "direct_owner.h"

#define STEPS_PER_TRANSACTION 16U
/* How long a write under way is given before its pages are taken from under it. */
#define PATIENCE_NS (20 * NANOSECONDS / 1000)
#define PATIENCE_STEP_US 50

/* Checked copies of the records that follow those folded. */
struct batch {
    uint32_t first;
    uint32_t count;
    uint64_t time;
    struct log_record records[];
};

static bool record_is_sealed(const struct log_record *record, const struct lease *lease,
                             uint32_t number)
{
    return record->number == number &&
           record->checksum == record_checksum(record, lease->state.salt);
}

static bool record_is_sound(const struct log_record *record)
{
    if (record->kind != LOG_SWAP && record->kind != LOG_FILL)
        return false;
    if (record->size > DATA_SIZE_MAX || record->count > LOG_WRITE_MAX / POOL_PAGE + 1)
        return false;
    uint64_t end = divide_up(record->size, POOL_PAGE);
    if (record->count > end || record->first > end - record->count)
        return false;
    return record->kind == LOG_FILL ||
           (record->slot >= SLOT_SPARE && record->slot <= DATA_PAGES_MAX - record->count);
}

static void note_bad_log(struct direct *direct, struct lease *lease, const char *why)
{
    if (lease->bad)
        return;
    lease->bad = true;
    COUNT(direct, bad_logs, 1);
    pool_log(pool_of(direct), LOG_WARNING,
             "the log of a direct client of inode %" PRIu32
             " is invalid (%s); its writes from there on are dropped",
             lease->file.v, why);
    if (!pool_of(direct)->options.inspect)
        __atomic_fetch_or(&log_of(direct, lease)->control.gate, GATE_REVOKED, __ATOMIC_SEQ_CST);
}

/* Copies up to `limit` records. After a crash the log ends at the first that is not sealed. */
static struct batch *read_batch(struct direct *direct, struct lease *lease, uint32_t limit)
{
    const struct lease_log *log = log_of(direct, lease);
    struct batch *batch = malloc(sizeof(*batch) + limit * sizeof(batch->records[0]));
    if (!batch)
        return NULL;
    *batch = (struct batch){.first = lease->state.folded};
    for (; batch->count < limit; batch->count++) {
        uint32_t number = batch->first + batch->count;
        struct log_record *record = &batch->records[batch->count];
        copy_racy(record, &log->records[number % LOG_RECORDS], sizeof(*record));
        bool sealed = record_is_sealed(record, lease, number);
        if (!sealed && lease->recovered)
            break;
        if (!sealed || !record_is_sound(record) ||
            (batch->count == 0 && lease->state.folded_pages > record->count)) {
            note_bad_log(direct, lease, sealed ? "a record is out of range" : "a record is torn");
            break;
        }
        batch->time = record->time;
    }
    return batch;
}

/* Takes `next` into `group` if one change to the page table serves both, as it does for appends. */
static bool join_records(struct log_record *group, const struct log_record *next)
{
    if (group->count == 0 && next->count) {
        uint64_t size = group->size;
        *group = *next;
        group->size = size;
    } else if (next->count) {
        if (next->kind != group->kind || next->first != group->first + group->count ||
            (next->kind == LOG_SWAP && next->slot != group->slot + group->count))
            return false;
        group->count += next->count;
    }
    group->size = MAX(group->size, next->size);
    return true;
}

static int fold_step(struct fs *fs, struct tx *tx, const struct lease *lease,
                     const struct batch *batch, struct lease_state *state)
{
    uint32_t index = state->folded - batch->first, end = index + 1;
    struct log_record group = batch->records[index];
    while (end < batch->count && join_records(&group, &batch->records[end]))
        end++;

    /* The size goes first, so that no written page is ever past the end. */
    TRY(data_extend(fs->data, tx, lease->file, group.size));
    uint64_t done = state->folded_pages, more = 0;
    if (done < group.count && group.kind == LOG_SWAP)
        TRY(data_exchange(fs->data, tx, lease->file, group.first + done, lease->snode,
                          group.slot + done, group.count - done, &more));
    else if (done < group.count)
        TRY(data_mark_written(fs->data, tx, lease->file, group.first + done, group.count - done,
                              &more));

    for (done += more; index < end && done >= batch->records[index].count; index++)
        done -= batch->records[index].count;
    state->folded = batch->first + index;
    state->folded_pages = done;
    return 0;
}

static int touch_file(struct fs *fs, struct tx *tx, const struct lease *lease, uint64_t time)
{
    if (time == 0)
        return 0;
    /* A link or a rename since the write must not see its ctime run backwards. */
    struct fs_attr attr;
    TRY(fs_getattr_in(fs, tx, lease->file, &attr));
    time = MAX(time, (uint64_t)attr.ctime.tv_sec * NANOSECONDS + (uint64_t)attr.ctime.tv_nsec);
    time = MIN(time, clock_ns(CLOCK_REALTIME));
    struct timespec when = {(time_t)(time / NANOSECONDS), (long)(time % NANOSECONDS)};
    return fs_touch_written(fs, tx, lease->file, when);
}

static int fold_some(struct fs *fs, struct tx *tx, const struct lease *lease,
                     const struct batch *batch, struct lease_state *state)
{
    *state = lease->state;
    /* The writes are acknowledged, so their tables may come out of the reserve. */
    tx_use_reserve(tx);
    /* On `file`, this has the client's stores synced before the record that points to them. */
    TRY(tx_fill_data(tx, OFF(state->log_at), NULL, 0));
    for (unsigned step = 0;
         step < STEPS_PER_TRANSACTION && state->folded - batch->first < batch->count; step++)
        TRY(fold_step(fs, tx, lease, batch, state));
    TRY(touch_file(fs, tx, lease, batch->time));
    return lease_store_state(fs, tx, lease->snode, state);
}

static int fold_records(struct direct *direct, struct lease *lease, uint32_t limit, uint64_t time)
{
    struct batch *batch = read_batch(direct, lease, limit);
    if (!batch)
        return -ENOMEM;
    batch->time = MAX(batch->time, time);
    int result;
    do {
        struct lease_state state;
        result = TX_WRITE(journal_of(direct), tx, fold_some(direct->fs, tx, lease, batch, &state));
        if (result == 0)
            lease->state = state;
    } while (result == 0 && lease->state.folded - batch->first < batch->count);
    COUNT(direct, records_folded, lease->state.folded - batch->first);
    free(batch);
    return result;
}

int lease_fold(struct direct *direct, struct lease *lease)
{
    struct log_control *control = &log_of(direct, lease)->control;
    uint64_t gate = __atomic_load_n(&control->gate, __ATOMIC_ACQUIRE);
    gate &= ~(GATE_REVOKED | GATE_BUSY | GATE_PATCHING);
    if (gate == lease->folded_gate || lease->bad)
        return 0;
    uint32_t waiting = gate_records(gate) - lease->state.folded;
    if (waiting > LOG_RECORDS) {
        note_bad_log(direct, lease, "it counts more records than it can hold");
        return 0;
    }
    TRY(fold_records(direct, lease, waiting, __atomic_load_n(&control->time, __ATOMIC_RELAXED)));
    lease->folded_gate = gate;
    lease->changed_at = monotonic_ns();
    __atomic_store_n(&control->folded, lease->state.folded, __ATOMIC_RELEASE);
    return 0;
}

/* ---- Closing ---- */

/* What a client had under way when its gate shut. */
struct unfinished {
    struct log_record patch; /* to be applied, unless its count is 0 */
    uint8_t patch_bytes[LOG_PATCH_MAX];
    bool stopped; /* it may yet store to these pages, and to its spare slots */
    struct page_range written, unwritten;
};

static uint64_t shut_gate(struct direct *direct, struct lease *lease, bool quiet)
{
    uint64_t *word = &log_of(direct, lease)->control.gate;
    uint64_t gate = __atomic_or_fetch(word, GATE_REVOKED, __ATOMIC_SEQ_CST);
    for (uint64_t start = monotonic_ns();
         !quiet && gate & GATE_BUSY && monotonic_ns() - start < PATIENCE_NS;) {
        usleep(PATIENCE_STEP_US);
        gate = __atomic_load_n(word, __ATOMIC_ACQUIRE);
    }
    return gate;
}

static void read_patch(struct direct *direct, const struct lease *lease, struct unfinished *left)
{
    const struct lease_log *log = log_of(direct, lease);
    struct log_record patch;
    copy_racy(&patch, &log->patch, sizeof(patch));
    if (!record_is_sealed(&patch, lease, lease->state.folded) || patch.kind != LOG_PATCH ||
        patch.count > LOG_PATCH_MAX || patch.first > DATA_SIZE_MAX - patch.count)
        return;
    /* Bytes that do not match are those of the next patch, so this one is in place already. */
    copy_racy(left->patch_bytes, log->patch_bytes, patch.count);
    if (hash_bytes(left->patch_bytes, patch.count, lease->state.salt) == patch.bytes_checksum)
        left->patch = patch;
}

static struct page_range read_range(const struct page_range *shared, uint64_t count_max)
{
    struct page_range range;
    copy_racy(&range, shared, sizeof(range));
    range.first = MIN(range.first, DATA_PAGES_MAX);
    range.count = MIN(range.count, MIN(count_max, DATA_PAGES_MAX - range.first));
    return range;
}

static int apply_patch(struct fs *fs, struct tx *tx, snode_id file, const struct unfinished *left)
{
    uint64_t offset = left->patch.first, end = offset + left->patch.count;
    while (offset < end) {
        struct data_run run;
        TRY(data_run_at(fs->data, tx, file, offset / POOL_PAGE, divide_up(end, POOL_PAGE), &run));
        uint64_t length = MIN(end, (run.page + run.pages) * POOL_PAGE) - offset;
        if (run.state == DATA_WRITTEN)
            TRY(tx_fill_data(tx, off_add(run.at, offset % POOL_PAGE),
                             left->patch_bytes + (offset - left->patch.first), length));
        offset += length;
    }
    return 0;
}

/*
 * Moves the pages of a range that are in this state into the lease, from `slot` on. Written ones
 * are replaced by copies in the rescue slots, and unwritten ones by holes.
 */
static int take_pages(struct fs *fs, struct tx *tx, const struct lease *lease,
                      struct page_range range, enum data_state state, uint64_t slot)
{
    for (uint64_t done = 0; done < range.count;) {
        struct data_run run;
        TRY(data_run_at(fs->data, tx, lease->file, range.first + done, range.first + range.count,
                        &run));
        if (run.state == state && state == DATA_WRITTEN)
            TRY(tx_fill_data(tx, OFF(lease->state.log_at + (slot + done) * POOL_PAGE),
                             tx->pool->data + run.at.v, run.pages * POOL_PAGE));
        if (run.state == state)
            TRY(data_exchange(fs->data, tx, lease->file, run.page, lease->snode, slot + done,
                              run.pages, &run.pages));
        done += run.pages;
    }
    return 0;
}

static int close_in(struct fs *fs, struct tx *tx, const struct lease *lease,
                    const struct unfinished *left, struct lease_state *state)
{
    tx_use_reserve(tx);
    TRY(apply_patch(fs, tx, lease->file, left));
    TRY(touch_file(fs, tx, lease, left->patch.time));
    if (left->stopped) {
        TRY(take_pages(fs, tx, lease, left->written, DATA_WRITTEN, SLOT_RESCUE));
        TRY(take_pages(fs, tx, lease, left->unwritten, DATA_UNWRITTEN, SLOT_HELD));
    }
    TRY(data_set_leased(fs->data, tx, lease->file, false));
    return lease_store_state(fs, tx, lease->snode, state);
}

/* Folds all that counts as committed, and notes what is left to do. */
static int wind_up(struct direct *direct, struct lease *lease, bool quiet, struct unfinished *left)
{
    const struct pool *pool = pool_of(direct);
    const struct log_control *control = &log_of(direct, lease)->control;
    /* Nothing orders a client's stores on `file`, so after a power cut its log means nothing. */
    if (lease->state.boot != 0 && lease->state.boot != boot_hash(pool))
        return 0;

    uint64_t gate = pool->options.inspect ? 0 : shut_gate(direct, lease, quiet);
    if (lease->recovered)
        TRY(fold_records(direct, lease, LOG_RECORDS, 0));
    else
        TRY(lease_fold(direct, lease));
    if (!lease->bad && (lease->recovered || gate & GATE_PATCHING))
        read_patch(direct, lease, left);
    left->stopped = !quiet && gate & GATE_BUSY && client_lives(direct, lease->state.client);
    left->written = read_range(&control->written, RESCUE_PAGES);
    left->unwritten = read_range(&control->unwritten, LOG_WRITE_MAX / POOL_PAGE + 1);
    return 0;
}

int lease_close(struct direct *direct, struct lease *lease, bool quiet)
{
    struct unfinished *left = malloc(sizeof(*left));
    if (!left)
        return -ENOMEM;
    left->patch = (struct log_record){0};
    left->stopped = false;
    int result = wind_up(direct, lease, quiet, left);
    struct lease_state state = lease->state;
    state.phase = LEASE_CLOSED;
    if (result == 0)
        result = TX_WRITE(journal_of(direct), tx, close_in(direct->fs, tx, lease, left, &state));
    bool stopped = left->stopped;
    free(left);
    TRY(result);

    lease->state = state;
    COUNT(direct, rescues, stopped);
    /* An idle client touches only its gate again. Should this fail, the space goes with the rest.
     */
    if (!stopped && !quiet)
        (void)!lease_drop_slots(direct, lease, 1, DATA_PAGES_MAX);
    return 0;
}
