/* Keys: the locks of writing transactions and the versions that reading ones validate. */
#include "journal_private.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>
#include <urcu/arch.h>

#define STRIPES_SIZE (STRIPES * sizeof(struct stripe))
/* About as long as a small transaction holds its keys. */
#define SPINS 200U
#define ATTACHED_YIELDS 20U
#define RECENT_WATCHES 8U
#define MANY_WATCHES 256U
/* Looking at so few again is cheaper than finding out whether to. */
#define WATCHES_ALWAYS_VALIDATED 16U

static int map_stripes(struct journal *journal, int protection, int flags, int fd)
{
    void *stripes = mmap(NULL, STRIPES_SIZE, protection, flags, fd, 0);
    if (stripes == MAP_FAILED)
        return -errno;
    journal->stripes = stripes;
    return 0;
}

int keys_open(struct journal *journal)
{
    /* A simulator opens pool after pool, and the heap spares it new page faults each time. */
    if (journal->pool->options.simulator) {
        journal->stripes = aligned_alloc(POOL_LINE, STRIPES_SIZE);
        if (!journal->stripes)
            return -ENOMEM;
        memset(journal->stripes, 0, STRIPES_SIZE);
        return 0;
    }
    if (journal->pool->options.inspect)
        return map_stripes(journal, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    int fd = memfd_create("adaptfs-keys", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    journal->stripes_fd = fd;
    if (fd < 0 || ftruncate(fd, STRIPES_SIZE) < 0)
        return -errno;
    TRY(map_stripes(journal, PROT_READ | PROT_WRITE, MAP_SHARED, fd));
    /* Other processes get to read the versions, and no more. */
    int seals = F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_FUTURE_WRITE | F_SEAL_SEAL;
    return fcntl(fd, F_ADD_SEALS, seals) < 0 ? -errno : 0;
}

int keys_attach(struct journal *journal, int fd)
{
    struct stat status;
    if (fstat(fd, &status) < 0)
        return -errno;
    if ((size_t)status.st_size != STRIPES_SIZE)
        return -EPROTO;
    return map_stripes(journal, PROT_READ, MAP_SHARED, fd);
}

void keys_close(struct journal *journal)
{
    if (journal->pool->options.simulator && !journal->attached)
        free(journal->stripes);
    else if (journal->stripes)
        munmap(journal->stripes, STRIPES_SIZE);
    if (journal->stripes_fd >= 0)
        close(journal->stripes_fd);
}

static uint32_t stripe_of(enum tx_key_space space, uint64_t id)
{
    return (uint32_t)(hash_mix(id + ((uint64_t)space << 56) + space) % STRIPES);
}

void journal_prefetch_key(const struct journal *journal, enum tx_key_space space, uint64_t id)
{
    __builtin_prefetch(&journal->stripes[stripe_of(space, id)]);
}

static bool spin_for(struct stripe *stripe)
{
    for (unsigned spin = 0; spin < SPINS; spin++) {
        uint32_t unlocked = 0;
        if (__atomic_load_n(&stripe->lock, __ATOMIC_RELAXED) == 0 &&
            __atomic_compare_exchange_n(&stripe->lock, &unlocked, 1, false, __ATOMIC_SEQ_CST,
                                        __ATOMIC_RELAXED))
            return true;
        caa_cpu_relax();
    }
    return false;
}

static void sleep_for(struct stripe *stripe)
{
    while (__atomic_exchange_n(&stripe->lock, 2, __ATOMIC_SEQ_CST) != 0)
        (void)syscall(SYS_futex, &stripe->lock, FUTEX_WAIT_PRIVATE, 2, NULL, NULL, 0);
}

static bool holds(const struct tx *tx, const struct stripe *stripe)
{
    return __atomic_load_n(&stripe->holder, __ATOMIC_RELAXED) == tx;
}

static bool held_by_another(const struct tx *tx, const struct stripe *stripe)
{
    return __atomic_load_n(&stripe->lock, __ATOMIC_SEQ_CST) != 0 && !holds(tx, stripe);
}

static void now_holds(struct tx *tx, uint32_t index)
{
    __atomic_store_n(&tx->journal->stripes[index].holder, tx, __ATOMIC_RELAXED);
    ((uint32_t *)tx->held.items)[tx->held.count++] = index;
    tx->highest_held = MAX(tx->highest_held, index);
}

static int take(struct tx *tx, uint32_t index)
{
    struct stripe *stripe = &tx->journal->stripes[index];
    if (holds(tx, stripe))
        return 0;
    if (tx->error == TX_RETRY)
        return TX_RETRY;
    if (tx->held.count == tx->held.capacity && vec_reserve(&tx->held, sizeof index, 1) < 0)
        return tx_fail(tx, -ENOMEM);
    if (!spin_for(stripe)) {
        /* Sleeping only for a higher stripe than any held cannot close a cycle. */
        if (index < tx->highest_held) {
            tx->contended = index + 1;
            return tx_fail(tx, TX_RETRY);
        }
        sleep_for(stripe);
    }
    now_holds(tx, index);
    return 0;
}

/* Keeps the first watch of each stripe, so that a long transaction's list stays bounded. */
static void drop_repeated_watches(struct tx *tx)
{
    uint64_t seen[STRIPES / 64] = {0};
    struct tx_watched *watched = tx->watched.items;
    size_t kept = 0;
    for (size_t i = 0; i < tx->watched.count; i++) {
        uint64_t bit = (uint64_t)1 << (watched[i].stripe % 64);
        if (!(seen[watched[i].stripe / 64] & bit))
            watched[kept++] = watched[i];
        seen[watched[i].stripe / 64] |= bit;
    }
    tx->watched.count = kept;
    /* Room for as many again, or this would run at every watch. A failure shows in the caller. */
    (void)!vec_reserve(&tx->watched, sizeof *watched, kept);
}

static int watch(struct tx *tx, uint32_t index)
{
    const struct tx_watched *watched = tx->watched.items;
    size_t count = tx->watched.count;
    for (size_t back = 1; back <= MIN(count, RECENT_WATCHES); back++)
        if (watched[count - back].stripe == index)
            return 0;

    const struct stripe *stripe = &tx->journal->stripes[index];
    if (tx->valid_at && held_by_another(tx, stripe))
        tx->valid_at = 0;
    uint32_t version = __atomic_load_n(&stripe->version, __ATOMIC_ACQUIRE);
    for (unsigned spin = 0; version & 1; spin++) {
        /* The owner of an attached journal may have died in the middle of a commit. */
        if (tx->journal->attached && spin > SPINS + ATTACHED_YIELDS)
            return tx_fail(tx, -EAGAIN);
        if (spin < SPINS)
            caa_cpu_relax();
        else
            sched_yield();
        version = __atomic_load_n(&stripe->version, __ATOMIC_ACQUIRE);
    }
    if (count == tx->watched.capacity && count >= MANY_WATCHES)
        drop_repeated_watches(tx);
    struct tx_watched *added = vec_append(&tx->watched, sizeof *added, 1);
    if (!added)
        return tx_fail(tx, -ENOMEM);
    *added = (struct tx_watched){index, version};
    return 0;
}

int tx_watch(struct tx *tx, enum tx_key_space space, uint64_t id)
{
    uint32_t index = stripe_of(space, id);
    return tx->pessimistic ? take(tx, index) : watch(tx, index);
}

int tx_watch_version(struct tx *tx, enum tx_key_space space, uint64_t id, uint32_t *version)
{
    TRY(tx_watch(tx, space, id));
    *version =
        __atomic_load_n(&tx->journal->stripes[stripe_of(space, id)].version, __ATOMIC_ACQUIRE);
    return 0;
}

int tx_lock(struct tx *tx, enum tx_key_space space, uint64_t id)
{
    return tx->mode == TX_WRITING ? take(tx, stripe_of(space, id)) : tx_watch(tx, space, id);
}

static void order_memory(int order)
{
#ifdef ADAPT_THREAD_SANITIZER /* which has no fences */
    __atomic_signal_fence(order);
#else
    __atomic_thread_fence(order);
#endif
}

/* Two writers that each watch what the other has locked must not both commit. */
bool keys_unchanged(const struct tx *tx, bool must_be_unlocked)
{
    const struct tx_watched *watched = tx->watched.items;
    order_memory(__ATOMIC_ACQUIRE);
    for (size_t i = 0; i < tx->watched.count; i++) {
        const struct stripe *stripe = &tx->journal->stripes[watched[i].stripe];
        if (must_be_unlocked && held_by_another(tx, stripe))
            return false;
        if (__atomic_load_n(&stripe->version, __ATOMIC_ACQUIRE) != watched[i].version)
            return false;
    }
    return true;
}

/*
 * Looking at every key at every call would make a long transaction quadratic. A commit locks its
 * keys, then takes a sequence number, and only then changes anything. So keys that nobody else held
 * once the sequence had reached some number stay unchanged for as long as it stands there.
 */
int tx_validate(struct tx *tx)
{
    if (tx->watched.count > WATCHES_ALWAYS_VALIDATED && !tx->journal->attached &&
        !tx->journal->private_commits) {
        order_memory(__ATOMIC_ACQUIRE);
        uint64_t now = __atomic_load_n(&tx->journal->sequence, __ATOMIC_SEQ_CST) + 1;
        if (tx->valid_at != now)
            tx->valid_at = keys_unchanged(tx, true) ? now : 0;
        if (tx->valid_at)
            return 0;
    }
    return keys_unchanged(tx, false) ? 0 : tx_fail(tx, TX_RETRY);
}

/* Called before and after a commit is applied. */
void keys_advance(struct tx *tx)
{
    const uint32_t *held = tx->held.items;
    for (size_t i = 0; i < tx->held.count; i++) {
        struct stripe *stripe = &tx->journal->stripes[held[i]];
        uint32_t version = __atomic_load_n(&stripe->version, __ATOMIC_RELAXED);
        __atomic_store_n(&stripe->version, version + 1, __ATOMIC_RELEASE);
    }
    order_memory(__ATOMIC_RELEASE);
}

void keys_release(struct tx *tx)
{
    const uint32_t *held = tx->held.items;
    for (size_t i = 0; i < tx->held.count; i++) {
        struct stripe *stripe = &tx->journal->stripes[held[i]];
        __atomic_store_n(&stripe->holder, NULL, __ATOMIC_RELAXED);
        if (__atomic_exchange_n(&stripe->lock, 0, __ATOMIC_RELEASE) == 2)
            (void)syscall(SYS_futex, &stripe->lock, FUTEX_WAKE_PRIVATE, 1, NULL, NULL, 0);
    }
    tx->held.count = 0;
    tx->highest_held = 0;
}

static int compare_stripes(const void *left, const void *right)
{
    return (int)*(const uint32_t *)left - (int)*(const uint32_t *)right;
}

/* Lets go, then takes in order all that the failed attempt held or wanted. */
void keys_retake(struct tx *tx)
{
    size_t count = tx->held.count;
    size_t watches = tx->pessimistic ? tx->watched.count : 0;
    bool has_room = vec_reserve(&tx->held, sizeof(uint32_t), watches + 1) == 0;
    keys_release(tx);
    if (!has_room)
        return;

    uint32_t *wanted = tx->held.items;
    if (tx->contended)
        wanted[count++] = tx->contended - 1;
    for (size_t i = 0; i < watches; i++)
        wanted[count++] = ((const struct tx_watched *)tx->watched.items)[i].stripe;
    qsort(wanted, count, sizeof *wanted, compare_stripes);
    for (size_t i = 0; i < count; i++) {
        struct stripe *stripe = &tx->journal->stripes[wanted[i]];
        if (holds(tx, stripe))
            continue;
        if (!spin_for(stripe))
            sleep_for(stripe);
        now_holds(tx, wanted[i]);
    }
}
