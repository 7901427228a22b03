/* Threads move money between accounts, locking them in any order, while others add them up. */
#include "support.h"

#include <pthread.h>

#define ACCOUNTS 12
#define START 1000
#define ROUNDS 8000

struct bank {
    struct store store;
    uint64_t next_seed;
    unsigned faults;
};

struct account {
    uint32_t seal;
    uint32_t unused;
    int64_t balance;
};

/* An account moves to new space at each change, and an anchor points to it. */
static int load(struct tx *tx, unsigned number, pool_off *at, struct account *account)
{
    TRY(tx_lock(tx, KEY_ANCHOR, number));
    TRY(tx_load_word(tx, pool_anchor(ANCHOR_UNUSED, number), &at->v, "anchor"));
    *account = (struct account){.balance = START};
    return at->v ? tx_load(tx, *at, account, sizeof *account, "account") : 0;
}

static int add(struct tx *tx, struct bank *bank, unsigned number, int64_t amount)
{
    struct account account;
    pool_off at;
    uint64_t size = number % 2 ? sizeof account : POOL_PAGE;
    TRY(load(tx, number, &at, &account));
    if (at.v)
        TRY(alloc_free_object(bank->store.alloc, tx, at, size));
    TRY(alloc_object(bank->store.alloc, tx, size, SPACE_NODE, SNODE(1), &at));
    account.balance += amount;
    TRY(tx_store(tx, at, &account, sizeof account));
    return tx_store_word(tx, pool_anchor(ANCHOR_UNUSED, number), at.v);
}

static int total(struct tx *tx)
{
    int64_t sum = 0;
    for (unsigned number = 0; number < ACCOUNTS; number++) {
        struct account account;
        pool_off at;
        TRY(load(tx, number, &at, &account));
        sum += account.balance;
    }
    return (int)sum;
}

static void *work(void *argument)
{
    struct bank *bank = argument;
    uint64_t random = __atomic_add_fetch(&bank->next_seed, 1, __ATOMIC_RELAXED);
    for (unsigned round = 0; round < ROUNDS; round++) {
        unsigned from = chance_below(&random, ACCOUNTS);
        unsigned to = chance_below(&random, ACCOUNTS);
        if (TX_WRITE(bank->store.journal, tx, add(tx, bank, from, -3) ?: add(tx, bank, to, 3)) <
                0 ||
            TX_READ(bank->store.journal, tx, total(tx)) != ACCOUNTS * START)
            __atomic_fetch_add(&bank->faults, 1, __ATOMIC_RELAXED);
    }
    return NULL;
}

static void run_bank(enum pool_medium medium)
{
    struct bank bank = {0};
    struct journal_stats stats;
    pthread_t threads[6];
    const char *path = scratch_store(&bank.store, medium, POOL_SIZE_MIN, NULL);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        assert_int_equal(pthread_create(&threads[i], NULL, work, &bank), 0);
    assert_ok(store_grow(&bank.store, 2 * POOL_SIZE_MIN, NULL));
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
    assert_int_equal(bank.faults, 0);
    journal_stats(bank.store.journal, &stats);
    assert_int_equal(stats.commits, COUNT_OF(threads) * ROUNDS);
    assert_int_equal(stats.damage_seen, 0);

    store_drop(&bank.store);
    scratch_open(&bank.store, path, NULL);
    assert_int_equal(TX_READ(bank.store.journal, tx, total(tx)), ACCOUNTS * START);
    assert_ok(store_close(&bank.store));
}

static void transfers_keep_their_total_in_memory(void **state)
{
    (void)state;
    run_bank(POOL_MEMORY);
}

static void transfers_keep_their_total_in_a_file(void **state)
{
    (void)state;
    run_bank(POOL_FILE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(transfers_keep_their_total_in_memory),
        cmocka_unit_test(transfers_keep_their_total_in_a_file),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
