/* Accounts whose total never changes, kept in nodes, in a key-value store and in a B+tree. */
#ifndef ADAPT_TESTS_LIBRARY_BANK_H
#define ADAPT_TESTS_LIBRARY_BANK_H

#include "site.h"

#define BANK_ACCOUNTS 24
#define BANK_TELLERS 4

struct bank {
    adapt_node snode;
    adapt_node nodes[BANK_ACCOUNTS + BANK_TELLERS]; /* then a count of transfers for each teller */
    adapt_kv kv;
    adapt_btree tree;
};

struct transfer {
    const struct bank *bank;
    unsigned teller;
    unsigned from, to;
    int64_t amount;
};

struct audit_result {
    const struct bank *bank;
    int64_t transfers[BANK_TELLERS];
    bool saw_wrong_total;
};

/* Bodies for adapt_run. */
int bank_open(adapt_txn *txn, void *bank);
int bank_transfer(adapt_txn *txn, void *transfer);
int bank_audit(adapt_txn *txn, void *audit_result);

struct transfer bank_draw(const struct bank *bank, unsigned teller, uint64_t *seed);

#endif
