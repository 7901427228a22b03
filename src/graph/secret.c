/* Which s-nodes have SNODE_WIPE, for transactions that move their bytes without loading them. */
#include "graph_private.h"

static pool_off secrets_anchor(void)
{
    return graph_anchor(0, GRAPH_ANCHOR_SECRETS);
}

static int lock_secrets(struct tx *tx, bool lock)
{
    uint64_t key = secrets_anchor().v;
    return lock ? tx_lock(tx, KEY_ANCHOR, key) : tx_watch(tx, KEY_ANCHOR, key);
}

int graph_has_secrets(struct tx *tx)
{
    uint64_t any;
    TRY(tx_load_word(tx, secrets_anchor(), &any, "anchor of secure deletion"));
    return any != 0;
}

int secret_begin(struct tx *tx, bool existed)
{
    int any = graph_has_secrets(tx);
    TRY(any);
    tx_keep_secret(tx);
    if (existed)
        tx_disown_past(tx);
    /* The key makes a move that has found the s-node unmarked look again. */
    if (existed || !any)
        TRY(lock_secrets(tx, true));
    return any ? 0 : tx_store_word(tx, secrets_anchor(), 1);
}

int snode_wipes(struct tx *tx, pool_off snode_at)
{
    uint8_t flags;
    TRY(tx_load_bytes(tx, off_add(snode_at, offsetof(struct snode_head, flags)), &flags,
                      sizeof(flags)));
    if (flags & SNODE_WIPE)
        tx_keep_secret(tx);
    return flags & SNODE_WIPE;
}

int graph_may_meet_secrets(struct tx *tx)
{
    if (tx_is_secret(tx))
        return 0;
    TRY(lock_secrets(tx, false));
    return graph_has_secrets(tx);
}

int snode_heed(struct graph *graph, struct tx *tx, snode_id id)
{
    pool_off at;
    int result = tx_is_secret(tx) ? -ESTALE : snode_place(graph, tx, id, &at);
    if (result == 0)
        result = snode_wipes(tx, at);
    /* What leads to no s-node is for the checker to report, and must not stop a move. */
    return result == -ESTALE ? 0 : MIN(result, 0);
}
