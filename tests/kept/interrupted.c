/* The work that a kill has cut short. tests/mount/kept_pools.py says what must come of it. */
#include <adapt/kv.h>
#include <stdio.h>
#include <string.h>

#include "api.h"
#include "engine.h"
#include "fs_inode.h"
#include "maker.h"

static void remove_file(struct fs *fs, const char *name)
{
    assert_ok(fs_unlink(fs, inode_at(fs, "pending"), name));
}

/* Leaves an orphan, a deletion and a truncation on the to-do lists. */
static void begin_freeing_files(struct fs *fs)
{
    struct fs_attr attr;
    assert_ok(fs_hold(fs, inode_at(fs, "pending/open"), &attr));
    remove_file(fs, "open");

    fs->private->stopping = true;
    remove_file(fs, "deleted");
    const struct fs_change cut = {.set = FS_SET_SIZE, .size = 100};
    assert_ok(fs_setattr(fs, &as_root, inode_at(fs, "pending/truncated"), &cut, NULL));
}

static int add_chains(adapt_txn *txn, void *chains)
{
    ((adapt_node *)chains)[0] = add_chain(txn, "collected", 200);
    ((adapt_node *)chains)[1] = add_chain(txn, "discarded", 3);
    return 0;
}

static int drop_chains(adapt_txn *txn, void *context)
{
    const adapt_node *chains = context;
    adapt_type next;
    assert_ok(adapt_type_find(txn, "next", &next));
    assert_ok(adapt_edge_delete(txn, chains[0], adapt_plain(next)));
    assert_ok(adapt_root_delete(txn, "discarded"));
    return adapt_snode_discard(txn, chains[1]);
}

/* Leaves a collection and a discarded s-node on the to-do lists. */
static void begin_freeing_nodes(adapt_pool *pool)
{
    adapt_node chains[2];
    assert_ok(adapt_run(pool, ADAPT_WRITE, add_chains, chains));
    pool->engine->stopping = true;
    assert_ok(adapt_run(pool, ADAPT_WRITE, drop_chains, chains));
}

/* More than a record holds, so that its entries spill. */
static int put_many(adapt_txn *txn, void *context)
{
    (void)context;
    adapt_kv kv;
    assert_ok(adapt_kv_create(txn, "late", 0600, &kv));
    for (unsigned i = 0; i < 600; i++) {
        char key[32];
        (void)sprintf(key, "late %u", i);
        assert_ok(adapt_kv_put(txn, &kv, adapt_text(key), adapt_text(key)));
    }
    return 0;
}

/* These stay in the journal. */
static void commit_records(struct owner *owner, adapt_pool *pool)
{
    struct fs *fs = owner->fs;
    snode_id pending = inode_at(fs, "pending");
    assert_ok(adapt_run(pool, ADAPT_WRITE, put_many, NULL));
    assert_ok(fs_rename(fs, &as_root, pending, "old name", pending, "new name", 0));
    owner_write(owner, inode_at(fs, "pending/overwritten"), 10, "journaled", 9);
    owner_truncate(owner, inode_at(fs, "pending/overwritten"), 50);
    owner_truncate(owner, inode_at(fs, "pending/overwritten"), 60);
    remove_file(fs, "secret in the journal");
}

static void write_directly(struct peer *peer, uint64_t offset, char byte, size_t length)
{
    static char bytes[128 * KIB];
    assert_int_equal(peer_write(peer, offset, memset(bytes, byte, length), length), length);
}

/* Leaves a log with every kind of record, none of them folded, and a pin. */
static void use_leases(struct owner *owner)
{
    static struct peer peer;
    static struct direct_reply reply;
    peer_begin(&peer, owner, inode_at(owner->fs, "pending/direct"));
    const struct direct_request pin = {.operation = DIRECT_PIN,
                                       .inode = inode_at(owner->fs, "pending/pinned").v};
    assert_ok(direct_call(peer.session, &pin, &reply));

    peer_lease(&peer, LEASE_WRITE);
    write_directly(&peer, 0, 's', 128 * KIB);
    write_directly(&peer, 128 * KIB, 'f', 8 * KIB);
    write_directly(&peer, 136 * KIB, 'a', 5000);
    write_directly(&peer, 100, 'p', 50);

    const struct lease_log *log = peer.file.log;
    unsigned kinds = 1U << log->patch.kind;
    for (uint64_t i = log->control.folded; i < peer.file.gate >> GATE_RECORD_SHIFT; i++)
        kinds |= 1U << log->records[i % LOG_RECORDS].kind;
    assert_int_equal(kinds, 1U << LOG_SWAP | 1U << LOG_FILL | 1U << LOG_PATCH);
}

void interrupt_work(struct owner *owner, adapt_pool *pool)
{
    struct fs *fs = owner->fs;
    /* Whoever opens the pool, even on this machine, finds that it has restarted since. */
    memset(fs->store.pool->boot_id, 0, sizeof(fs->store.pool->boot_id));
    assert_ok(direct_open(fs, NULL, &owner->direct, NULL));

    remove_file(fs, "secret in the map");
    begin_freeing_files(fs);
    begin_freeing_nodes(pool);
    assert_ok(journal_checkpoint(fs->store.journal));

    use_leases(owner); /* first, because granting a lease may checkpoint */
    commit_records(owner, pool);
    /* On `file`, records count after a reboot only if they were synced. */
    assert_ok(fs_sync(fs));
    assert_ok(adapt_close(pool));
    direct_close(owner->direct);
    fs_drop(fs);
}
