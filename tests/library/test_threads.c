/* Transactions from several threads: serializable, free of deadlock, and with stable views. */
#include <pthread.h>

#include "bank.h"

struct worker {
    pthread_t thread;
    adapt_pool *pool;
    const struct bank *bank;
    unsigned number, rounds;
    int result;
};

/* Half of the tellers begin and commit by hand, and try again after a conflict. */
static int transfer_by_hand(adapt_pool *pool, struct transfer *transfer)
{
    int result;
    do {
        adapt_txn *txn;
        TRY(adapt_begin(pool, ADAPT_WRITE, &txn));
        result = bank_transfer(txn, transfer);
        if (result < 0)
            adapt_abort(txn);
        else
            result = adapt_commit(txn);
    } while (result == ADAPT_CONFLICT);
    return result;
}

static void *teller(void *context)
{
    struct worker *worker = context;
    uint64_t seed = (uint64_t)worker->number << 32;
    for (unsigned i = 0; i < worker->rounds && worker->result == 0; i++) {
        struct transfer transfer = bank_draw(worker->bank, worker->number, &seed);
        worker->result = worker->number % 2
                             ? transfer_by_hand(worker->pool, &transfer)
                             : adapt_run(worker->pool, ADAPT_WRITE, bank_transfer, &transfer);
    }
    return NULL;
}

static void *auditor(void *context)
{
    struct worker *worker = context;
    struct audit_result audit = {.bank = worker->bank};
    for (unsigned i = 0; i < worker->rounds && worker->result == 0; i++)
        worker->result = adapt_run(worker->pool, ADAPT_READ, bank_audit, &audit);
    worker->result = audit.saw_wrong_total ? -EBADE : worker->result;
    return NULL;
}

static void join_all(struct worker *workers, size_t count)
{
    for (size_t i = 0; i < count; i++)
        pthread_join(workers[i].thread, NULL);
    for (size_t i = 0; i < count; i++)
        assert_error(workers[i].result, ADAPT_OK);
}

static void transfers_keep_their_total(void **state)
{
    (void)state;
    unsigned rounds = site_is_mounted() ? 100 : test_is_long() ? 200000 : 2000;
    for (enum pool_medium medium = POOL_MEMORY; medium <= POOL_FILE; medium++) {
        struct site site;
        struct bank bank;
        struct worker workers[BANK_TELLERS + 2];
        site_start(&site, medium, POOL_SIZE_MIN, NULL);
        assert_ok(adapt_run(site.pool, ADAPT_WRITE, bank_open, &bank));
        for (unsigned i = 0; i < COUNT_OF(workers); i++) {
            workers[i] = (struct worker){0, site.pool, &bank, i, rounds, 0};
            pthread_create(&workers[i].thread, NULL, i < BANK_TELLERS ? teller : auditor,
                           &workers[i]);
        }
        join_all(workers, COUNT_OF(workers));

        site_reopen(&site);
        struct audit_result audit = {.bank = &bank};
        assert_ok(adapt_run(site.pool, ADAPT_READ, bank_audit, &audit));
        assert_false(audit.saw_wrong_total);
        for (unsigned i = 0; i < BANK_TELLERS; i++)
            assert_int_equal(audit.transfers[i], rounds);
        site_end(&site);
    }
}

static int put_batch(adapt_txn *txn, void *context)
{
    const struct worker *worker = context;
    adapt_kv kv;
    uint64_t count;
    TRY(adapt_kv_create(txn, worker->number % 2 ? "odd" : "even", 0600, &kv));
    TRY(adapt_kv_count(txn, &kv, &count));
    for (uint64_t key = count; key < count + 500; key++)
        TRY(adapt_kv_put(txn, &kv, adapt_bytes_of(&key, sizeof(key)), adapt_text("value")));
    for (uint64_t key = count; key > 0 && key + 500 > count; key--)
        TRY(adapt_kv_put(txn, &kv, adapt_bytes_of(&key, sizeof(key)), adapt_text("again")));
    return 0;
}

static void *batcher(void *context)
{
    struct worker *worker = context;
    for (unsigned i = 0; i < worker->rounds && worker->result == 0; i++)
        worker->result = adapt_run(worker->pool, ADAPT_WRITE, put_batch, worker);
    return NULL;
}

static void large_batches_all_get_through(void **state)
{
    (void)state;
    struct site site;
    struct worker workers[4];
    site_start(&site, POOL_MEMORY, 64 * MIB, NULL);
    for (unsigned i = 0; i < COUNT_OF(workers); i++) {
        workers[i] = (struct worker){0, site.pool, NULL, i, 10, 0};
        pthread_create(&workers[i].thread, NULL, batcher, &workers[i]);
    }
    join_all(workers, COUNT_OF(workers));
    adapt_txn *txn = begin(site.pool, ADAPT_READ);
    for (unsigned i = 0; i < 2; i++) {
        adapt_kv kv;
        uint64_t count;
        assert_ok(adapt_kv_open(txn, i ? "odd" : "even", &kv));
        assert_ok(adapt_kv_count(txn, &kv, &count));
        assert_int_equal(count, 2 * 10 * 500);
    }
    assert_ok(adapt_commit(txn));
    site_end(&site);
}

static void *overwriter(void *context)
{
    struct worker *worker = context;
    adapt_kv_change change = {adapt_text("key"), adapt_text("a later value"), 0};
    for (unsigned i = 0; i < worker->rounds && worker->result == 0; i++)
        worker->result = adapt_kv_apply(worker->pool, &worker->bank->kv, &change, 1);
    return NULL;
}

static void a_value_stays_as_it_was_while_others_replace_it(void **state)
{
    (void)state;
    struct site site;
    struct bank bank;
    adapt_bytes value;
    adapt_kv_change change = {adapt_text("key"), adapt_text("the old value"), 0};
    site_start(&site, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    assert_ok(adapt_run(site.pool, ADAPT_WRITE, bank_open, &bank));
    assert_ok(adapt_kv_apply(site.pool, &bank.kv, &change, 1));

    adapt_txn *txn = begin(site.pool, ADAPT_READ);
    assert_ok(adapt_kv_get(txn, &bank.kv, change.key, &value));
    struct worker worker = {0, site.pool, &bank, 0, 20000, 0};
    pthread_create(&worker.thread, NULL, overwriter, &worker);
    join_all(&worker, 1);
    assert_memory_equal(value.data, "the old value", value.size);
    assert_error(adapt_kv_get(txn, &bank.kv, change.key, &value), ADAPT_CONFLICT);
    assert_error(adapt_commit(txn), ADAPT_CONFLICT);
    site_end(&site);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(transfers_keep_their_total),
        cmocka_unit_test(large_batches_all_get_through),
        cmocka_unit_test(a_value_stays_as_it_was_while_others_replace_it),
    };
    if (site_is_mounted())
        cmocka_set_test_filter("transfers_*");
    return cmocka_run_group_tests(tests, NULL, NULL);
}
