/* Opening the layer, which recovers the leases that the last owner left. */
#include <inttypes.h>
#include <stdlib.h>

#include "direct_owner.h"

static int adopt_lease(struct direct *direct, snode_id snode)
{
    struct lease_state state;
    TRY(TX_READ(journal_of(direct), tx, lease_load_state(direct->fs, tx, snode, &state)));
    struct lease *lease = lease_add(direct, NULL, SNODE(state.file), state.kind);
    if (!lease)
        return -ENOMEM;
    lease->snode = snode;
    lease->state = state;
    lease->recovered = true;
    lease->stage = state.phase == LEASE_OPEN ? STAGE_REVOKED : STAGE_ENDED;
    COUNT(direct, held, lease->stage == STAGE_ENDED);
    return 0;
}

/* Damage costs only the files that it touches, and the checker reports it. */
static int adopt_leases(struct direct *direct, size_t *count)
{
    struct vec ids = {0};
    int result = todo_gather(direct->fs->graph, TODO_LEASE, &ids);
    for (size_t i = 0; result != -ENOMEM && i < ids.count; i++) {
        snode_id snode = ((const snode_id *)ids.items)[i];
        result = adopt_lease(direct, snode);
        if (result < 0)
            pool_log(pool_of(direct), LOG_ERR,
                     "cannot recover the lease in s-node %" PRIu32 ": %s; run fsck.adaptfs",
                     snode.v, strerror(-result));
    }
    *count = ids.count;
    vec_free(&ids);
    return result == -ENOMEM ? result : 0;
}

static int recover(struct direct *direct, bool stays)
{
    size_t count;
    TRY(adopt_leases(direct, &count));
    if (count == 0)
        return 0;
    bool inspect = pool_of(direct)->options.inspect;
    if (inspect)
        journal_allow_private_commits(journal_of(direct), true);
    bool unfinished = leases_tend(direct) >= 0;
    /* The checker compares the allocator's map, which only a checkpoint brings up to date. */
    int result = pool_failure(pool_of(direct)) ? 0 : journal_checkpoint(journal_of(direct));
    if (inspect)
        journal_allow_private_commits(journal_of(direct), false);
    TRY(result);
    return unfinished && stays && !inspect ? keeper_start(direct) : 0;
}

static int open_layer(struct fs *fs, const struct direct_host *host, bool stays,
                      struct direct **out, struct error *error)
{
    struct direct *direct = aligned_alloc(_Alignof(struct direct), sizeof(*direct));
    int result = -ENOMEM;
    if (direct) {
        memset(direct, 0, sizeof(*direct));
        direct->fs = fs;
        if (host)
            direct->host = *host;
        pthread_mutex_init(&direct->mutex, NULL);
        for (unsigned i = 0; i < LEASE_STRIPES; i++)
            pthread_mutex_init(&direct->stripes[i].mutex, NULL);
        result = recover(direct, stays);
    }
    if (result == 0) {
        *out = direct;
        return 0;
    }
    direct_close(direct);
    return error_set(error, result,
                     "cannot recover the direct clients' logs in pool '%s': %s; run fsck.adaptfs",
                     pool_name(fs->store.pool), strerror(-result));
}

int direct_open(struct fs *fs, const struct direct_host *host, struct direct **out,
                struct error *error)
{
    return open_layer(fs, host, true, out, error);
}

int direct_recover(struct fs *fs, struct error *error)
{
    struct direct *direct = NULL;
    TRY(open_layer(fs, NULL, false, &direct, error));
    direct_close(direct);
    return 0;
}

void direct_close(struct direct *direct)
{
    if (!direct)
        return;
    keeper_stop(direct);
    for (unsigned i = 0; i < LEASE_STRIPES; i++) {
        struct stripe *stripe = &direct->stripes[i];
        for (struct lease *lease = LIST_FIRST(&stripe->leases), *next; lease; lease = next) {
            next = LIST_NEXT(lease, link);
            free(lease);
        }
        pthread_mutex_destroy(&stripe->mutex);
    }
    pthread_mutex_destroy(&direct->mutex);
    free(direct);
}

void direct_counters(struct direct *direct, struct direct_counters *out)
{
    const uint64_t *from = (const uint64_t *)&direct->counters;
    uint64_t *to = (uint64_t *)out;
    for (size_t i = 0; i < sizeof(*out) / sizeof(*to); i++)
        to[i] = __atomic_load_n(&from[i], __ATOMIC_RELAXED);
}
