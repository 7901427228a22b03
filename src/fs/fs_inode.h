/* What the files of this layer share: inodes inside transactions, holds, and pending work. */
#ifndef ADAPT_FS_INODE_H
#define ADAPT_FS_INODE_H

#include <pthread.h>

#include "fs.h"
#include "fs_format.h"

struct fs_private {
    uint32_t *holds;          /* by inode number: see holds.c */
    pthread_rwlock_t reaping; /* shared by all who are giving space back; comes before any key */
    uint64_t reaps;           /* how many of them have finished */
    unsigned long recovery;   /* the thread that finishes the last owner's work */
    bool recovering;
    bool closing;  /* holds no longer count */
    bool stopping; /* pending work is abandoned */
    struct fs_counters counters;
};

#define FS_COUNT(fs, counter, amount)                                                              \
    ((void)__atomic_fetch_add(&(fs)->private->counters.counter, (amount), __ATOMIC_RELAXED))

/* ---- Running a change ---- */

/* What a body may give besides 0 and an error. Both commit, and both pass up from src/data. */
enum {
    STEP_AGAIN = DATA_AGAIN,    /* a bounded step is done; run the body again */
    STEP_WORK_LEFT = DATA_TRIM, /* done, with an inode on the to-do list for fs_reap */
};

static inline int fs_writable(const struct fs *fs)
{
    return fs->options.read_only || pool_failure(fs->store.pool) ? -EROFS : 0;
}

/*
 * TX_WRITE that repeats on STEP_AGAIN. The kernel reports the last use of a deleted file only after
 * unlink has returned, so on -ENOSPC it also waits for space that is on its way back.
 */
#define FS_CHANGE(fs, name, body)                                                                  \
    __extension__({                                                                                \
        uint64_t reaps_ = __atomic_load_n(&(fs)->private->reaps, __ATOMIC_RELAXED);                \
        int change_ = fs_writable(fs);                                                             \
        if (change_ == 0)                                                                          \
            do                                                                                     \
                change_ = TX_WRITE((fs)->store.journal, name, body);                               \
            while (change_ == STEP_AGAIN || (change_ == -ENOSPC && reapers_await((fs), &reaps_))); \
        change_;                                                                                   \
    })

/* ---- Inodes (inode.c) ---- */

struct inode {
    struct snode snode;
    struct inode_record record;
};

static inline uint32_t inode_type(const struct inode *inode)
{
    return inode->snode.head.mode & S_IFMT;
}

static inline bool inode_is_directory(const struct inode *inode)
{
    return inode_type(inode) == S_IFDIR;
}

/* -EPERM if it is immutable or append-only. */
static inline int inode_unprotected(const struct inode *inode)
{
    return inode->record.flags & (FS_FLAG_IMMUTABLE | FS_FLAG_APPEND) ? -EPERM : 0;
}

static inline int inode_mutable(const struct inode *inode)
{
    return inode->record.flags & FS_FLAG_IMMUTABLE ? -EPERM : 0;
}

/* A count that damage has made too low stays at two, so that the directory remains usable. */
static inline void inode_lose_child(struct inode *directory, const struct inode *child)
{
    if (inode_is_directory(child) && directory->record.links > 2)
        directory->record.links--;
}

bool mode_has_type(uint32_t mode);
/* Why no sound pool holds this inode, or NULL. */
const char *inode_flaw(const struct inode *inode);

/* Takes the key. One that is being deleted gives -ESTALE, except from inode_load_any. */
int inode_load(struct fs *fs, struct tx *tx, snode_id id, struct inode *out) MUST_CHECK;
int inode_load_any(struct fs *fs, struct tx *tx, snode_id id, struct inode *out) MUST_CHECK;
/* -ENOTDIR for any other type. */
int inode_load_directory(struct fs *fs, struct tx *tx, snode_id id, struct inode *out) MUST_CHECK;
/* Loads what an entry names. A disagreement between the two is damage. */
int inode_load_entry(struct fs *fs, struct tx *tx, struct names_entry entry,
                     struct inode *out) MUST_CHECK;
int inode_load_child(struct fs *fs, struct tx *tx, snode_id directory, struct name name,
                     struct inode *out) MUST_CHECK;

/* Stores the record. */
int inode_store(struct tx *tx, struct inode *inode) MUST_CHECK;
/* Stores the head's mode, owner and flags, and keeps a directory's gate in step. */
int inode_store_rights(struct fs *fs, struct tx *tx, const struct inode *inode) MUST_CHECK;
names_gate inode_gate(const struct inode *inode);

/* `out` may be NULL. */
int inode_describe(struct fs *fs, struct tx *tx, const struct inode *inode,
                   struct fs_attr *out) MUST_CHECK;

struct timespec fs_now(const struct fs *fs);
struct timespec inode_time(const struct inode *inode, enum inode_time which);
void inode_set_time(struct inode *inode, enum inode_time which, struct timespec when);
/* These store the record with a new ctime, and with a new ctime and mtime. */
int inode_store_changed(struct tx *tx, struct inode *inode, struct timespec now) MUST_CHECK;
int inode_store_modified(struct tx *tx, struct inode *inode, struct timespec now) MUST_CHECK;

/* After reading an inode, outside any transaction: updates its atime if the options call for it. */
void inode_accessed(struct fs *fs, const struct inode *inode);
bool inode_wants_atime(const struct fs *fs, const struct inode *inode);

/* The nodes that hold targets and attributes' values. value_read reads all of one. */
int value_create(struct fs *fs, struct tx *tx, snode_id owner, const void *bytes, size_t size,
                 node_id *out) MUST_CHECK;
int value_read(struct tx *tx, const struct node *node, void *out, const char *what) MUST_CHECK;

/* ---- Making inodes (create.c) ---- */

int inode_make_root(struct fs *fs, struct tx *tx) MUST_CHECK;
/* Makes an inode and its entry. Updates the link count in `directory`, which the caller stores. */
int inode_make_named(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                     struct inode *directory, struct name name, const struct fs_new *what,
                     struct timespec now, struct inode *out) MUST_CHECK;
/* Loads a directory that is to gain an entry: -ENOENT if it was removed. */
int inode_load_parent(struct fs *fs, struct tx *tx, snode_id id, struct inode *out) MUST_CHECK;
int inode_read_target(struct fs *fs, struct tx *tx, const struct inode *inode,
                      char out[static FS_SYMLINK_MAX + 1]) MUST_CHECK;

/* ---- Rights (attributes.c) ---- */

/* Clears file capabilities, and with `setid` the set-ID bits. The caller stores the record. */
int inode_drop_privileges(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                          struct inode *inode, bool setid) MUST_CHECK;
int inode_access(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                 const struct inode *inode, int want) MUST_CHECK;

/* ---- Extended attributes (xattr.c). The caller stores the record after a change. ---- */

#define CAPABILITY_NAME "security.capability"

/* 0, or what the system calls give for such a name. */
int xattr_verify_name(struct name name);
/* The inode_trait that stands for the name, or 0. */
unsigned xattr_trait(struct name name);
int xattr_put(struct fs *fs, struct tx *tx, struct inode *inode, struct name name,
              const void *value, size_t size) MUST_CHECK;
/* -ENODATA if there is none. */
int xattr_remove(struct fs *fs, struct tx *tx, struct inode *inode, struct name name) MUST_CHECK;
/* Replaces the bytes of `acl` with a valid ACL, which the inode's traits say that it has. */
int xattr_load_acl(struct fs *fs, struct tx *tx, const struct inode *inode, struct name name,
                   struct vec *acl) MUST_CHECK;

/* ---- Cache classes (class.c) ---- */

static inline enum fs_class inode_class(const struct inode *inode)
{
    return (enum fs_class)((inode->snode.head.flags & SNODE_CLASS_MASK) >> SNODE_CLASS_SHIFT);
}

bool class_is_named(struct name name);
/* Stores the head. Takes a result of fs_class_parse, and passes its error on. */
int class_store(struct fs *fs, struct tx *tx, struct inode *inode, int class) MUST_CHECK;
int class_inherit(struct fs *fs, struct tx *tx, const struct inode *directory,
                  struct inode *inode) MUST_CHECK;

/* ---- Holds (holds.c) ---- */

int holds_open(struct fs *fs) MUST_CHECK;
void holds_close(struct fs *fs);
int hold_at_commit(struct fs *fs, struct tx *tx, snode_id inode) MUST_CHECK;
/* With the inode's key held: whether it is held. If so, the last fs_forget will call fs_reap. */
bool holds_await(struct fs *fs, snode_id inode);
int holds_cancel_wait(struct fs *fs, struct tx *tx, snode_id inode) MUST_CHECK;

/* ---- Deleting, and other work in steps (reap.c) ---- */

/* For an inode whose entry was just removed. Stores it or deletes it. May give STEP_WORK_LEFT. */
int inode_drop_link(struct fs *fs, struct tx *tx, struct inode *inode,
                    struct timespec now) MUST_CHECK;
/* Takes a result of data_truncate or data_punch and gives it back, noting any work left. */
int inode_note_trim(struct fs *fs, struct tx *tx, snode_id inode, int result) MUST_CHECK;
/* Takes a result of FS_CHANGE, does the work that it left, and gives 0 or the change's error. */
int fs_finish(struct fs *fs, snode_id inode, int result) MUST_CHECK;
/* Waits for those who are giving space back. True if any has finished since `*seen`. */
bool reapers_await(struct fs *fs, uint64_t *seen);
int recovery_start(struct fs *fs) MUST_CHECK;
void recovery_stop(struct fs *fs);

#endif
