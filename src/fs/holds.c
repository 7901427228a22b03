/*
 * Holds: how many references the caller has to each inode, in one word of DRAM per inode number.
 * Only the pages in use are ever touched, and low numbers are reused, so that is 4 bytes a file.
 *
 * The lowest bit says that a deletion waits for the count, which is in the bits above. The kernel
 * forgets all of an inode's look-ups at once, so counting modulo 2^31 is enough.
 *
 * A deleter takes the inode's key, and then sets that bit and reads the count in one step. So
 * either it finds a reader counted, or the reader finds the bit. Reading does not wait for a key
 * that is only taken, so such a reader waits for it first, and then finds the inode gone.
 */
#include <sys/mman.h>

#include "fs_inode.h"

#define AWAITED 1U
#define ONE_HOLD 2U
#define HOLDS_SIZE (SNODE_LIMIT * sizeof(uint32_t))

int holds_open(struct fs *fs)
{
    void *words = mmap(NULL, HOLDS_SIZE, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (words == MAP_FAILED)
        return -ENOMEM;
    /* A huge page would cost a small pool 2 MiB. */
    (void)madvise(words, HOLDS_SIZE, MADV_NOHUGEPAGE);
    fs->private->holds = words;
    return 0;
}

void holds_close(struct fs *fs)
{
    if (fs->private->holds)
        munmap(fs->private->holds, HOLDS_SIZE);
}

/* True if a deleter may have counted without this hold. */
static bool hold_take(struct fs *fs, snode_id inode)
{
    return __atomic_fetch_add(&fs->private->holds[inode.v], ONE_HOLD, __ATOMIC_SEQ_CST) & AWAITED;
}

static void take_if_committed(void *fs, uint64_t inode, bool committed)
{
    if (committed)
        hold_take(fs, SNODE((uint32_t)inode));
}

int hold_at_commit(struct fs *fs, struct tx *tx, snode_id inode)
{
    return tx_defer(tx, take_if_committed, fs, inode.v);
}

bool holds_await(struct fs *fs, snode_id inode)
{
    uint32_t word = __atomic_fetch_or(&fs->private->holds[inode.v], AWAITED, __ATOMIC_SEQ_CST);
    return word >= ONE_HOLD && !__atomic_load_n(&fs->private->closing, __ATOMIC_RELAXED);
}

static void cancel_if_committed(void *context, uint64_t inode, bool committed)
{
    struct fs *fs = context;
    if (committed)
        __atomic_fetch_and(&fs->private->holds[inode], ~AWAITED, __ATOMIC_SEQ_CST);
}

int holds_cancel_wait(struct fs *fs, struct tx *tx, snode_id inode)
{
    return tx_defer(tx, cancel_if_committed, fs, inode.v);
}

void fs_forget(struct fs *fs, snode_id inode, uint64_t holds)
{
    if (inode.v >= SNODE_LIMIT)
        return;
    uint32_t *word = &fs->private->holds[inode.v];
    /* If this fails, the inode stays on the to-do list for the pool's next owner. */
    if (__atomic_sub_fetch(word, (uint32_t)holds * ONE_HOLD, __ATOMIC_SEQ_CST) == AWAITED)
        (void)fs_reap(fs, inode);
}

void fs_expect(struct fs *fs, snode_id inode)
{
    if (inode.v == 0 || inode.v >= SNODE_LIMIT)
        return;
    __builtin_prefetch(&fs->private->holds[inode.v], 1);
    snode_prefetch(fs->graph, inode);
}

int fs_hold(struct fs *fs, snode_id inode, struct fs_attr *out)
{
    if (inode.v >= SNODE_LIMIT)
        return -ESTALE;
    int result = 0;
    if (fs->options.count_holds && hold_take(fs, inode))
        result = TX_WRITE(fs->store.journal, tx, tx_lock(tx, KEY_SNODE, inode.v));
    if (result == 0)
        result = fs_getattr(fs, inode, out);
    if (result == 0 && out->links == 0)
        result = -ESTALE;
    if (result < 0 && fs->options.count_holds)
        fs_forget(fs, inode, 1);
    return result;
}
