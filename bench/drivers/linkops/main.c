/*
 * linkops adapt|pmemobj POOL THREADS NODES
 *
 * Each thread appends NODES nodes of 116 bytes to a linked list of its own, with one durable
 * transaction for each. Prints the microseconds that passed for each node of any thread.
 */
#include <adapt/adapt.h>
#include <err.h>
#include <libpmemobj.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base.h"

#define NODE_SIZE 116
#define THREADS_MAX 16
#define POOL_BYTES_PER_NODE 400

struct worker {
    pthread_t thread;
    void *pool;
    uint64_t nodes;
    adapt_type next;
    adapt_node snode, last, made;
    uint8_t bytes[NODE_SIZE];
} __attribute__((aligned(64)));

static void must(int result)
{
    if (result < 0)
        errx(1, "libadapt: %s", adapt_strerror(result));
}

static int start_list(adapt_txn *txn, void *context)
{
    struct worker *worker = context;
    TRY(adapt_type_define(txn, "next", &worker->next));
    return adapt_snode_create(txn, 0600, &worker->snode);
}

static int append(adapt_txn *txn, void *context)
{
    struct worker *worker = context;
    TRY(adapt_node_create(txn, worker->snode, 1, worker->bytes, NODE_SIZE, &worker->made));
    return adapt_edge_create(txn, worker->last, adapt_plain(worker->next), worker->made);
}

static void *link_in_adapt(void *context)
{
    struct worker *worker = context;
    must(adapt_run(worker->pool, ADAPT_WRITE, start_list, worker));
    worker->last = worker->snode;
    for (uint64_t i = 0; i < worker->nodes; i++) {
        memcpy(worker->bytes, &i, sizeof(i));
        must(adapt_run(worker->pool, ADAPT_WRITE, append, worker));
        worker->last = worker->made;
    }
    return NULL;
}

struct item {
    PMEMoid next;
    uint8_t bytes[NODE_SIZE];
};

/* With no jump buffer, the calls return their errors. */
static void *link_in_pmemobj(void *context)
{
    struct worker *worker = context;
    PMEMoid last;
    if (pmemobj_zalloc(worker->pool, &last, sizeof(struct item), 1) != 0)
        errx(1, "libpmemobj: %s", pmemobj_errormsg());
    for (uint64_t i = 0; i < worker->nodes; i++) {
        memcpy(worker->bytes, &i, sizeof(i));
        int failed = pmemobj_tx_begin(worker->pool, NULL, TX_PARAM_NONE);
        PMEMoid made = failed ? OID_NULL : pmemobj_tx_alloc(sizeof(struct item), 1);
        struct item *item = pmemobj_direct(made);
        if (!item || pmemobj_tx_add_range(last, 0, sizeof(PMEMoid)) != 0)
            errx(1, "libpmemobj: %s", pmemobj_errormsg());
        item->next = OID_NULL;
        memcpy(item->bytes, worker->bytes, NODE_SIZE);
        ((struct item *)pmemobj_direct(last))->next = made;
        pmemobj_tx_commit();
        if (pmemobj_tx_end() != 0)
            errx(1, "libpmemobj: %s", pmemobj_errormsg());
        last = made;
    }
    return NULL;
}

/* Both pools are faulted in before the clock starts. */
static void *open_pool(bool is_adapt, const char *path, uint64_t size)
{
    if (!is_adapt) {
        if (pmemobj_ctl_set(NULL, "prefault.at_create", &(int){1}) != 0)
            errx(1, "libpmemobj: %s", pmemobj_errormsg());
        PMEMobjpool *pool = pmemobj_create(path, "linkops", size, 0600);
        if (!pool)
            errx(1, "libpmemobj: %s", pmemobj_errormsg());
        return pool;
    }
    adapt_pool *pool;
    adapt_message message;
    adapt_options options = {.size = size,
                             .flags = ADAPT_OPEN_CREATE | ADAPT_OPEN_DURABLE | ADAPT_OPEN_PREFAULT};
    if (adapt_open(path, &options, &pool, &message) < 0)
        errx(1, "%s", message.text);
    return pool;
}

int main(int argc, char **argv)
{
    static struct worker workers[THREADS_MAX];
    uint64_t threads = argc == 5 ? strtoull(argv[3], NULL, 10) : 0;
    uint64_t nodes = argc == 5 ? strtoull(argv[4], NULL, 10) : 0;
    if (threads == 0 || threads > THREADS_MAX || nodes == 0)
        errx(2, "usage: linkops adapt|pmemobj POOL THREADS NODES");
    bool is_adapt = strcmp(argv[1], "adapt") == 0;
    void *pool = open_pool(is_adapt, argv[2],
                           round_up(256 * MIB + threads * nodes * POOL_BYTES_PER_NODE, 2 * MIB));

    uint64_t began = monotonic_ns();
    for (struct worker *worker = workers; worker < workers + threads; worker++) {
        *worker = (struct worker){.pool = pool, .nodes = nodes};
        if (pthread_create(&worker->thread, NULL, is_adapt ? link_in_adapt : link_in_pmemobj,
                           worker))
            errx(1, "cannot start a thread");
    }
    for (uint64_t i = 0; i < threads; i++)
        pthread_join(workers[i].thread, NULL);
    printf("%.4f\n", (double)(monotonic_ns() - began) / 1000 / (double)(threads * nodes));

    if (is_adapt)
        must(adapt_close(pool));
    else
        pmemobj_close(pool);
    return unlink(argv[2]) != 0;
}
