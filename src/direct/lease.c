/* A lease's part in the pool: its s-node, its log and its spare space. */
#include <string.h>

#include "direct_owner.h"

/* A supply starts small and doubles, so that a short-lived lease holds little. */
#define SUPPLY_PAGES_MIN ((uint64_t)64)
#define SUPPLY_PAGES_MAX ((uint64_t)8192)
#define SUPPLY_EXTENTS_MAX 64U
#define LARGE_FILE_PAGES 128U
/* A lease takes at most this share of the free space at a time... */
#define SUPPLY_SHARE 16U
/* ...and none below this, where writes go through the mount, which knows exactly what fits. */
#define FREE_BYTES_MIN (4 * MIB)

uint64_t boot_hash(const struct pool *pool)
{
    return hash_bytes(pool->boot_id, sizeof(pool->boot_id), 0) | 1;
}

static const char *state_fault(const struct pool *pool, const struct lease_state *state)
{
    if (state->kind != LEASE_WRITE && state->kind != LEASE_PIN)
        return "its kind is unknown";
    if (state->phase != LEASE_OPEN && state->phase != LEASE_CLOSED)
        return "its phase is unknown";
    if (state->file == 0 || state->file >= SNODE_LIMIT)
        return "it names no file";
    if (state->kind == LEASE_WRITE &&
        (state->log_at < POOL_LANES_AT || state->log_at % POOL_PAGE ||
         !pool_holds(pool, OFF(state->log_at), (SLOT_RESCUE + RESCUE_PAGES) * POOL_PAGE)))
        return "its log lies outside the pool's space";
    return NULL;
}

int lease_load_state(struct fs *fs, struct tx *tx, snode_id id, struct lease_state *state)
{
    struct snode snode;
    TRY(snode_load(fs->graph, tx, id, &snode));
    if (snode.head.kind != SNODE_SYSTEM)
        return tx_damage(tx, snode.at, "lease", "it is not a system s-node");
    pool_off at = off_add(snode.at, SNODE_FS_AT);
    TRY(tx_load(tx, at, state, sizeof(*state), "lease"));
    const char *fault = state_fault(tx->pool, state);
    return fault ? tx_damage(tx, at, "lease", fault) : 0;
}

int lease_store_state(struct fs *fs, struct tx *tx, snode_id id, struct lease_state *state)
{
    pool_off at;
    TRY(snode_locate(fs->graph, tx, id, &at));
    return tx_store(tx, off_add(at, SNODE_FS_AT), state, sizeof(*state));
}

static uint64_t free_pages(struct direct *direct)
{
    struct alloc_usage usage;
    alloc_usage(direct->fs->store.alloc, &usage);
    return usage.available > FREE_BYTES_MIN ? (usage.available - FREE_BYTES_MIN) / POOL_PAGE : 0;
}

static int create_log(struct fs *fs, struct tx *tx, snode_id snode, struct lease_state *state)
{
    uint32_t pages = SLOT_RESCUE + RESCUE_PAGES;
    struct extent log;
    TRY(data_add_spare(fs->data, tx, snode, 0,
                       &(struct extent_wish){.pages = pages, .min_pages = pages}, &log));
    state->log_at = log.at.v;
    /* Whatever the records' pages held before fails its checksum, as the salt is new. */
    return tx_fill_data(tx, log.at, NULL, sizeof(struct log_control));
}

static int create_in(struct fs *fs, struct tx *tx, struct lease_state *state, snode_id *id)
{
    bool pin = state->kind == LEASE_PIN;
    TRY(pin ? data_pin(fs->data, tx, SNODE(state->file), true)
            : data_set_leased(fs->data, tx, SNODE(state->file), true));
    struct snode snode;
    TRY(snode_create(fs->graph, tx, &(struct snode_spec){.kind = SNODE_SYSTEM}, &snode));
    *id = snode.id;
    TRY(todo_add(fs->graph, tx, snode.id, TODO_LEASE));
    if (!pin)
        TRY(create_log(fs, tx, snode.id, state));
    return lease_store_state(fs, tx, snode.id, state);
}

int lease_create(struct direct *direct, struct lease *lease)
{
    struct lease_state state = {
        .kind = (uint8_t)lease->kind,
        .phase = LEASE_OPEN,
        .file = lease->file.v,
        .client = lease->session->client,
        .boot = pool_of(direct)->medium == POOL_FILE ? boot_hash(pool_of(direct)) : 0,
    };
    if (lease->kind == LEASE_WRITE && free_pages(direct) < SLOT_RESCUE + RESCUE_PAGES)
        return -ENOSPC;
    TRY(random_bytes(&state.salt, sizeof(state.salt)));
    snode_id snode = SNODE(0);
    TRY(TX_WRITE(journal_of(direct), tx, create_in(direct->fs, tx, &state, &snode)));
    lease->snode = snode;
    lease->state = state;
    lease->spare_end = SLOT_SPARE;
    lease->supply_pages = SUPPLY_PAGES_MIN;
    return 0;
}

static int unpin_in(struct fs *fs, struct tx *tx, const struct lease *lease,
                    struct lease_state *state)
{
    int result = data_pin(fs->data, tx, lease->file, false);
    if (result != -ESTALE)
        TRY(result);
    return lease_store_state(fs, tx, lease->snode, state);
}

int lease_unpin(struct direct *direct, struct lease *lease)
{
    struct lease_state state = lease->state;
    state.phase = LEASE_CLOSED;
    TRY(TX_WRITE(journal_of(direct), tx, unpin_in(direct->fs, tx, lease, &state)));
    lease->state = state;
    return 0;
}

static int mark_in(struct graph *graph, struct tx *tx, snode_id id)
{
    struct snode snode;
    TRY(snode_load(graph, tx, id, &snode));
    snode.head.flags |= SNODE_WIPE;
    return snode_update(graph, tx, &snode);
}

int lease_mark(struct direct *direct, const struct lease *lease)
{
    return TX_WRITE(journal_of(direct), tx, mark_in(direct->fs->graph, tx, lease->snode));
}

int lease_drop_slots(struct direct *direct, struct lease *lease, uint64_t first, uint64_t end)
{
    int result;
    do
        result = TX_WRITE(journal_of(direct), tx,
                          data_drop_spare(direct->fs->data, tx, lease->snode, first, end));
    while (result == DATA_AGAIN);
    return result;
}

/* Wishes for pages that would continue the file, after the `left` slots that the client has. */
static int plan_supply(struct fs *fs, struct tx *tx, const struct lease *lease, uint64_t left,
                       struct extent_wish *wish)
{
    struct data_info info;
    TRY(data_stat(fs->data, tx, lease->file, &info));
    uint64_t end_page = divide_up(info.size, POOL_PAGE);
    wish->large = info.pages + wish->pages >= LARGE_FILE_PAGES;
    wish->phase = (uint32_t)((end_page + left) % WINDOW_PAGES);

    struct data_run last = {.state = DATA_HOLE};
    if (left)
        TRY(data_run_at(fs->data, tx, lease->snode, lease->spare_end - 1, lease->spare_end, &last));
    else if (end_page)
        TRY(data_run_at(fs->data, tx, lease->file, end_page - 1, end_page, &last));
    if (last.state != DATA_HOLE && pool_holds(tx->pool, last.at, 2 * POOL_PAGE))
        wish->goal = off_add(last.at, POOL_PAGE);
    return 0;
}

/* Returns the number of slots added. */
static int supply_in(struct fs *fs, struct tx *tx, const struct lease *lease, uint64_t left,
                     uint64_t pages)
{
    struct extent_wish wish = {.pages = (uint32_t)pages, .min_pages = 1};
    TRY(plan_supply(fs, tx, lease, left, &wish));
    for (unsigned i = 0; i < SUPPLY_EXTENTS_MAX && wish.pages; i++) {
        struct extent got;
        uint64_t slot = lease->spare_end + pages - wish.pages;
        TRY(data_add_spare(fs->data, tx, lease->snode, slot, &wish, &got));
        wish.pages -= got.pages;
        wish.phase = (uint32_t)((wish.phase + got.pages) % WINDOW_PAGES);
        wish.goal = off_add(got.at, got.pages * POOL_PAGE);
        if (!pool_holds(tx->pool, wish.goal, POOL_PAGE))
            wish.goal = OFF(0);
    }
    return (int)(pages - wish.pages);
}

int lease_supply(struct direct *direct, struct lease *lease, uint64_t first, uint64_t pages)
{
    if (first < SLOT_SPARE || first > lease->spare_end || pages > LOG_WRITE_MAX / POOL_PAGE + 1)
        return -EINVAL;
    TRY(lease_drop_slots(direct, lease, SLOT_SPARE, first));
    uint64_t left = lease->spare_end - first, free = free_pages(direct);
    if (left >= pages)
        return 0;
    if (pages - left > free / 2)
        return -ENOSPC;

    uint64_t wanted = MAX(pages - left, MIN(lease->supply_pages, free / SUPPLY_SHARE));
    int added = TX_WRITE(journal_of(direct), tx, supply_in(direct->fs, tx, lease, left, wanted));
    TRY(added);
    lease->spare_end += (uint64_t)added;
    lease->supply_pages = MIN(2 * MAX(wanted, lease->supply_pages), SUPPLY_PAGES_MAX);
    return 0;
}

static int delete_step(struct fs *fs, struct tx *tx, snode_id snode)
{
    int result = data_drop_spare(fs->data, tx, snode, 0, DATA_PAGES_MAX);
    return result != 0 ? result : snode_delete(fs->graph, tx, snode);
}

int lease_delete(struct direct *direct, struct lease *lease)
{
    int result;
    do
        result = TX_WRITE(journal_of(direct), tx, delete_step(direct->fs, tx, lease->snode));
    while (result == DATA_AGAIN);
    if (result == 0)
        lease->snode = SNODE(0);
    return result;
}
