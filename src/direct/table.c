/* The leases that are out: who must make way for whom, and what happens when a client goes. */
#include <sched.h>
#include <stdlib.h>
#include <unistd.h>

#include "direct_owner.h"

#define MILLISECOND (NANOSECONDS / 1000)
#define DRAIN_NS (50 * MILLISECOND)
#define DRAIN_YIELDS 50U
/* Folds keep ahead of a busy client, and slow down for one that pauses. */
#define FOLD_BUSY_MS 10
#define FOLD_IDLE_MS 200
#define IDLE_AFTER_NS (500 * MILLISECOND)
/* An unused write lease costs space and keeps the kernel from caching. */
#define EXPIRE_AFTER_NS (5 * NANOSECONDS)
/* How long after a lease the kernel may still send an append whose offset it chose during it. */
#define DOUBT_NS (30 * NANOSECONDS)

bool client_lives(struct direct *direct, uint64_t client)
{
    if (direct->host.client_lives)
        return direct->host.client_lives(direct->host.context, client);
    return pool_client_lives(pool_of(direct), client);
}

struct lease *lease_add(struct direct *direct, struct direct_session *session, snode_id file,
                        enum lease_kind kind)
{
    struct stripe *stripe = stripe_of(direct, file);
    struct lease *lease = calloc(1, sizeof(*lease));
    if (!lease)
        return NULL;
    lease->id = __atomic_add_fetch(&direct->last_id, 1, __ATOMIC_RELAXED);
    lease->session = session;
    lease->kind = kind;
    lease->file = file;
    lease->changed_at = monotonic_ns();
    LIST_INSERT_HEAD(&stripe->leases, lease, link);
    __atomic_fetch_add(&stripe->claims, 1, __ATOMIC_SEQ_CST);
    return lease;
}

static void lease_remove(struct direct *direct, struct lease *lease)
{
    if (lease->stage == STAGE_ENDED)
        COUNT(direct, held, -1);
    LIST_REMOVE(lease, link);
    __atomic_fetch_sub(&stripe_of(direct, lease->file)->claims, 1, __ATOMIC_SEQ_CST);
    free(lease);
}

static void announce_size(struct direct *direct, snode_id file)
{
    if (direct->host.announce_size)
        direct->host.announce_size(direct->host.context, file);
}

static int end_write_lease(struct direct *direct, struct lease *lease, bool quiet)
{
    lease->stage = STAGE_REVOKED;
    TRY(lease_close(direct, lease, quiet));
    /* A later owner's kernel has never known another size, and patches change none. */
    if (!lease->recovered && lease->folded_gate >> GATE_RECORD_SHIFT) {
        __atomic_store_n(&stripe_of(direct, lease->file)->written_at, monotonic_ns(),
                         __ATOMIC_SEQ_CST);
        announce_size(direct, lease->file);
    }
    if (direct->host.drop_attributes)
        direct->host.drop_attributes(direct->host.context, lease->file);
    return 0;
}

static void clear_word(struct lease *lease)
{
    if (lease->word)
        __atomic_store_n(lease->word, 0, __ATOMIC_SEQ_CST);
    lease->word = NULL;
}

/* Takes a lease out of its file's way. */
static int lease_end(struct direct *direct, struct lease *lease, bool quiet)
{
    if (lease->stage == STAGE_ENDED)
        return 0;
    clear_word(lease);
    if (lease->snode.v) {
        TRY(lease->kind == LEASE_PIN ? lease_unpin(direct, lease)
                                     : end_write_lease(direct, lease, quiet));
        /* The file may have lost its last name and its last hold in the meantime. */
        (void)fs_reap(direct->fs, lease->file);
    }
    lease->stage = STAGE_ENDED;
    COUNT(direct, held, 1);
    return 0;
}

int lease_release(struct direct *direct, struct lease *lease)
{
    int result = lease_end(direct, lease, true);
    if (result == 0 && lease->snode.v)
        result = lease_delete(direct, lease);
    if (result == 0)
        lease_remove(direct, lease);
    return result;
}

static int make_way_for(struct direct *direct, struct lease *lease, enum direct_use use)
{
    if (use == DIRECT_USE_MARK && lease->kind == LEASE_WRITE && lease->snode.v)
        TRY(lease_mark(direct, lease));
    if (lease->kind == LEASE_PIN || lease->stage == STAGE_ENDED)
        return 0;
    if (lease->kind == LEASE_READ) {
        if (use < DIRECT_USE_WRITE)
            return 0;
        COUNT(direct, revocations, 1);
        return lease_release(direct, lease);
    }
    if (use == DIRECT_USE_ATTRIBUTES && lease->stage != STAGE_REVOKED)
        return lease->stage == STAGE_ACTIVE ? lease_fold(direct, lease) : 0;
    COUNT(direct, revocations, lease->stage == STAGE_ACTIVE);
    return lease_end(direct, lease, false);
}

int stripe_make_way(struct direct *direct, snode_id file, enum direct_use use,
                    const struct lease *keep)
{
    struct lease *lease, *next;
    for (lease = LIST_FIRST(&stripe_of(direct, file)->leases); lease; lease = next) {
        next = LIST_NEXT(lease, link);
        if (lease->file.v == file.v && lease != keep)
            TRY(make_way_for(direct, lease, use));
    }
    return 0;
}

int stripe_drain(struct stripe *stripe)
{
    uint64_t start = monotonic_ns();
    for (unsigned round = 0; __atomic_load_n(&stripe->users, __ATOMIC_SEQ_CST); round++) {
        if (monotonic_ns() - start > DRAIN_NS)
            return -EAGAIN;
        if (round < DRAIN_YIELDS)
            sched_yield();
        else
            usleep(100);
    }
    return 0;
}

int direct_enter(struct direct *direct, snode_id inode, enum direct_use use)
{
    struct stripe *stripe = stripe_of(direct, inode);
    /* Replies with attributes need no draining: the kernel drops those that a lease overtakes. */
    unsigned counted = use != DIRECT_USE_ATTRIBUTES;
    int result = 0;
    __atomic_fetch_add(&stripe->users, counted, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&stripe->claims, __ATOMIC_SEQ_CST)) {
        __atomic_fetch_sub(&stripe->users, counted, __ATOMIC_SEQ_CST);
        pthread_mutex_lock(&stripe->mutex);
        result = stripe_make_way(direct, inode, use, NULL);
        if (result == 0)
            __atomic_fetch_add(&stripe->users, counted, __ATOMIC_SEQ_CST);
        pthread_mutex_unlock(&stripe->mutex);
    }
    return result;
}

void direct_leave(struct direct *direct, snode_id inode, enum direct_use use)
{
    if (use != DIRECT_USE_ATTRIBUTES)
        __atomic_fetch_sub(&stripe_of(direct, inode)->users, 1, __ATOMIC_SEQ_CST);
}

static int end_growth(struct direct *direct, struct lease *lease)
{
    clear_word(lease);
    /* A write that has begun may have seen the word, and only the gate can stop it. */
    uint64_t gate = __atomic_load_n(&log_of(direct, lease)->control.gate, __ATOMIC_SEQ_CST);
    return gate & GATE_BUSY ? make_way_for(direct, lease, DIRECT_USE_READ) : 0;
}

int direct_end_growth(struct direct *direct, snode_id inode)
{
    struct stripe *stripe = stripe_of(direct, inode);
    if (!__atomic_load_n(&stripe->claims, __ATOMIC_SEQ_CST))
        return 0;
    pthread_mutex_lock(&stripe->mutex);
    struct lease *lease = LIST_FIRST(&stripe->leases);
    while (lease && (lease->file.v != inode.v || lease->kind != LEASE_WRITE || !lease->word))
        lease = LIST_NEXT(lease, link);
    int result = lease ? end_growth(direct, lease) : 0;
    pthread_mutex_unlock(&stripe->mutex);
    return result;
}

bool direct_is_leased(struct direct *direct, snode_id inode)
{
    struct stripe *stripe = stripe_of(direct, inode);
    if (!__atomic_load_n(&stripe->claims, __ATOMIC_SEQ_CST))
        return false;
    bool leased = false;
    pthread_mutex_lock(&stripe->mutex);
    for (struct lease *lease = LIST_FIRST(&stripe->leases); lease; lease = LIST_NEXT(lease, link))
        leased |=
            lease->file.v == inode.v && lease->kind == LEASE_WRITE && lease->stage != STAGE_ENDED;
    pthread_mutex_unlock(&stripe->mutex);
    return leased;
}

bool direct_grew_lately(struct direct *direct, snode_id inode)
{
    struct stripe *stripe = stripe_of(direct, inode);
    uint64_t written_at = __atomic_load_n(&stripe->written_at, __ATOMIC_SEQ_CST);
    return written_at && monotonic_ns() - written_at < DOUBT_NS;
}

/* ---- Looking after leases ---- */

/* A client with no session may live on. It keeps its pins, and its ended leases keep their space.
 */
static int tend_abandoned(struct direct *direct, struct lease *lease)
{
    bool lives = lease->snode.v && client_lives(direct, lease->state.client);
    if (!lives && lease_release(direct, lease) == 0)
        return -1;
    if (lives && lease->kind == LEASE_WRITE)
        (void)lease_end(direct, lease, false);
    return monotonic_ns() - lease->changed_at < IDLE_AFTER_NS ? FOLD_BUSY_MS : FOLD_IDLE_MS;
}

/* Returns the milliseconds until it needs looking after again, or -1. */
static int tend_lease(struct direct *direct, struct lease *lease)
{
    if (!lease->session)
        return tend_abandoned(direct, lease);
    if (lease->kind != LEASE_WRITE || lease->stage == STAGE_ASKED || lease->stage == STAGE_ENDED)
        return -1;
    bool sound = lease->stage == STAGE_ACTIVE && lease_fold(direct, lease) == 0 && !lease->bad;
    /* Whoever shares the client's own description may trust the kernel's size without asking. */
    if (sound && lease->announced != lease->state.folded)
        announce_size(direct, lease->file);
    lease->announced = lease->state.folded;
    uint64_t idle = monotonic_ns() - lease->changed_at;
    if (!sound || idle > EXPIRE_AFTER_NS)
        return lease_end(direct, lease, false) == 0 ? -1 : FOLD_IDLE_MS;
    return idle < IDLE_AFTER_NS ? FOLD_BUSY_MS : FOLD_IDLE_MS;
}

/* Tends every lease, or else abandons and tends those of one session. */
static int tend_leases(struct direct *direct, const struct direct_session *ended)
{
    int soonest = -1;
    for (unsigned i = 0; i < LEASE_STRIPES; i++) {
        struct stripe *stripe = &direct->stripes[i];
        if (!__atomic_load_n(&stripe->claims, __ATOMIC_SEQ_CST))
            continue;
        pthread_mutex_lock(&stripe->mutex);
        for (struct lease *lease = LIST_FIRST(&stripe->leases), *next; lease; lease = next) {
            next = LIST_NEXT(lease, link);
            if (ended && lease->session != ended)
                continue;
            if (ended) {
                lease->session = NULL;
                lease->changed_at = monotonic_ns();
            }
            int wait = tend_lease(direct, lease);
            if (wait >= 0 && (soonest < 0 || wait < soonest))
                soonest = wait;
        }
        pthread_mutex_unlock(&stripe->mutex);
    }
    return soonest;
}

int leases_tend(struct direct *direct)
{
    return tend_leases(direct, NULL);
}

void direct_tend(struct direct *direct)
{
    (void)leases_tend(direct);
}

int direct_session_begin(struct direct *direct, uint64_t client, struct direct_session **out)
{
    TRY(keeper_start(direct));
    struct direct_session *session = malloc(sizeof(*session));
    if (!session)
        return -ENOMEM;
    *session = (struct direct_session){.direct = direct, .client = client};
    COUNT(direct, sessions, 1);
    *out = session;
    return 0;
}

void direct_session_end(struct direct_session *session)
{
    struct direct *direct = session->direct;
    if (tend_leases(direct, session) >= 0)
        keeper_wake(direct);
    COUNT(direct, sessions, -1);
    free(session);
}
