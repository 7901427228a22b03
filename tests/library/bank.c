#include "bank.h"

/* Its size follows its amount, so that the tree's pages split and merge under the readers. */
struct balance {
    int64_t amount;
    char padding[900];
};

static unsigned place_of(unsigned account)
{
    return account < BANK_ACCOUNTS ? account % 3 : 0;
}

static int get(adapt_txn *txn, const struct bank *bank, unsigned account, int64_t *amount)
{
    struct balance balance;
    adapt_bytes key = adapt_bytes_of(&account, sizeof(account));
    adapt_bytes value = {&balance, 0};
    if (place_of(account) == 0)
        TRY(adapt_node_read(txn, bank->nodes[account], 1, 0, &balance, sizeof(*amount)));
    else if (place_of(account) == 1)
        TRY(adapt_kv_get(txn, &bank->kv, key, &value));
    else
        TRY(adapt_btree_get(txn, &bank->tree, key, &balance, sizeof(balance), &value.size));
    memcpy(amount, value.data, sizeof(*amount));
    return 0;
}

static int set(adapt_txn *txn, const struct bank *bank, unsigned account, int64_t amount)
{
    struct balance balance = {.amount = amount};
    adapt_bytes key = adapt_bytes_of(&account, sizeof(account));
    adapt_bytes value = {&balance, sizeof(amount) + (uint64_t)amount % sizeof(balance.padding)};
    if (place_of(account) == 0)
        return adapt_node_write(txn, bank->nodes[account], 1, 0, &amount, sizeof(amount));
    if (place_of(account) == 1)
        return adapt_kv_put(txn, &bank->kv, key, value);
    int result = adapt_btree_delete(txn, &bank->tree, key);
    TRY(result == ADAPT_NOT_FOUND ? 0 : result);
    return adapt_btree_put(txn, &bank->tree, key, value);
}

static int add(adapt_txn *txn, const struct bank *bank, unsigned account, int64_t amount)
{
    int64_t balance;
    TRY(get(txn, bank, account, &balance));
    return set(txn, bank, account, balance + amount);
}

int bank_open(adapt_txn *txn, void *context)
{
    struct bank *bank = context;
    adapt_type type;
    TRY(adapt_type_define(txn, "account", &type));
    TRY(adapt_snode_create(txn, 0600, &bank->snode));
    TRY(adapt_kv_create(txn, "bank", 0600, &bank->kv));
    TRY(adapt_btree_create(txn, "bank", 0600, &bank->tree));
    for (unsigned i = 0; i < COUNT_OF(bank->nodes); i++) {
        TRY(adapt_node_create(txn, bank->snode, 1, NULL, sizeof(int64_t), &bank->nodes[i]));
        TRY(adapt_edge_create(txn, bank->snode, adapt_numbered(type, i), bank->nodes[i]));
        TRY(set(txn, bank, i, 0));
    }
    return 0;
}

struct transfer bank_draw(const struct bank *bank, unsigned teller, uint64_t *seed)
{
    return (struct transfer){bank, teller, chance_below(seed, BANK_ACCOUNTS),
                             chance_below(seed, BANK_ACCOUNTS), chance_below(seed, 1000)};
}

int bank_transfer(adapt_txn *txn, void *context)
{
    const struct transfer *transfer = context;
    const struct bank *bank = transfer->bank;
    adapt_txn *inner;
    TRY(add(txn, bank, transfer->from, -transfer->amount));
    /* Money from nowhere, which is taken back. */
    TRY(adapt_nest(txn, &inner));
    int result = add(inner, bank, transfer->to, 1);
    adapt_abort(inner);
    TRY(result);
    TRY(add(txn, bank, transfer->to, transfer->amount));
    return add(txn, bank, BANK_ACCOUNTS + transfer->teller, 1);
}

int bank_audit(adapt_txn *txn, void *context)
{
    struct audit_result *audit = context;
    int64_t total = 0;
    for (unsigned i = 0; i < BANK_ACCOUNTS; i++) {
        int64_t amount;
        TRY(get(txn, audit->bank, i, &amount));
        total += amount;
    }
    /* Before the commit, and even in an attempt that would be run again. */
    audit->saw_wrong_total |= total != 0;
    for (unsigned i = 0; i < BANK_TELLERS; i++)
        TRY(get(txn, audit->bank, BANK_ACCOUNTS + i, &audit->transfers[i]));
    return 0;
}
