/* Loading, storing and describing inodes, and their times. */
#include "fs_inode.h"

#define SECONDS_PER_DAY 86400
#define NANOSECONDS_PER_SECOND 1000000000U

bool mode_has_type(uint32_t mode)
{
    return S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
           S_ISFIFO(mode) || S_ISSOCK(mode);
}

const char *inode_flaw(const struct inode *inode)
{
    const struct inode_record *record = &inode->record;
    uint32_t mode = inode->snode.head.mode;
    if (!mode_has_type(mode) || (mode & ~(uint32_t)(S_IFMT | ALLPERMS)))
        return "its mode is impossible";
    for (unsigned i = 0; i < INODE_TIMES; i++)
        if (record->nanoseconds[i] >= NANOSECONDS_PER_SECOND)
            return "a time is out of range";
    if (S_ISLNK(mode) != (record->target_size > 0) || record->target_size > FS_SYMLINK_MAX)
        return "the size of its target is impossible";
    if (S_ISDIR(mode) && record->links == 1)
        return "it is a directory with one link";
    return NULL;
}

int inode_load_any(struct fs *fs, struct tx *tx, snode_id id, struct inode *out)
{
    TRY(snode_load(fs->graph, tx, id, &out->snode));
    if (out->snode.head.kind != SNODE_INODE)
        return -ESTALE;
    pool_off at = off_add(out->snode.at, SNODE_FS_AT);
    TRY(tx_load(tx, at, &out->record, sizeof(out->record), "inode"));
    const char *flaw = inode_flaw(out);
    return flaw ? tx_damage(tx, at, "inode", flaw) : 0;
}

int inode_load(struct fs *fs, struct tx *tx, snode_id id, struct inode *out)
{
    TRY(inode_load_any(fs, tx, id, out));
    return out->snode.head.todo & TODO_DELETE ? -ESTALE : 0;
}

int inode_load_directory(struct fs *fs, struct tx *tx, snode_id id, struct inode *out)
{
    TRY(inode_load(fs, tx, id, out));
    return inode_is_directory(out) ? 0 : -ENOTDIR;
}

int inode_load_entry(struct fs *fs, struct tx *tx, struct names_entry entry, struct inode *out)
{
    int result = inode_load(fs, tx, entry.inode, out);
    if (result == -ESTALE)
        return tx_damage(tx, OFF(0), "directory entry", "it names no inode");
    TRY(result);
    if (IFTODT(inode_type(out)) != entry.type || out->record.links == 0)
        return tx_damage(tx, out->snode.at, "inode", "it disagrees with the entry that names it");
    return 0;
}

int inode_load_child(struct fs *fs, struct tx *tx, snode_id directory, struct name name,
                     struct inode *out)
{
    struct names_entry entry;
    if (name.length > FS_NAME_MAX)
        return -ENAMETOOLONG;
    TRY(names_lookup(fs->names, tx, directory, name, &entry));
    return inode_load_entry(fs, tx, entry, out);
}

int inode_store(struct tx *tx, struct inode *inode)
{
    return tx_store(tx, off_add(inode->snode.at, SNODE_FS_AT), &inode->record,
                    sizeof(inode->record));
}

names_gate inode_gate(const struct inode *inode)
{
    return names_gate_of(inode->snode.head.mode, inode->snode.head.uid,
                         inode->record.traits & TRAIT_ACCESS_ACL);
}

int inode_store_rights(struct fs *fs, struct tx *tx, const struct inode *inode)
{
    TRY(snode_update(fs->graph, tx, &inode->snode));
    if (!inode_is_directory(inode) || inode->record.links == 0)
        return 0;
    return names_set_gate(fs->names, tx, inode->snode.id, inode_gate(inode));
}

int inode_describe(struct fs *fs, struct tx *tx, const struct inode *inode, struct fs_attr *out)
{
    if (!out)
        return 0;
    const struct snode_head *head = &inode->snode.head;
    struct data_info data = {.size = S_ISDIR(head->mode) ? POOL_PAGE : inode->record.target_size};
    if (S_ISREG(head->mode))
        TRY(data_stat(fs->data, tx, inode->snode.id, &data));
    *out = (struct fs_attr){
        .inode = inode->snode.id,
        .generation = head->generation,
        .mode = head->mode,
        .links = inode->record.links,
        .uid = head->uid,
        .gid = head->gid,
        .flags = inode->record.flags | (head->flags & SNODE_WIPE ? FS_FLAG_SECURE : 0),
        .rdev = inode->record.rdev,
        .class = inode_class(inode),
        .size = data.size,
        .blocks = data.pages * (POOL_PAGE / S_BLKSIZE),
        .atime = inode_time(inode, INODE_ATIME),
        .mtime = inode_time(inode, INODE_MTIME),
        .ctime = inode_time(inode, INODE_CTIME),
        .btime = inode_time(inode, INODE_BTIME),
        .has_acl = inode->record.traits & TRAIT_ACCESS_ACL,
        .has_capability = inode->record.traits & TRAIT_CAPABILITY,
        .leased = data.leased,
    };
    return 0;
}

int fs_getattr_in(struct fs *fs, struct tx *tx, snode_id inode, struct fs_attr *out)
{
    struct inode loaded;
    TRY(inode_load(fs, tx, inode, &loaded));
    return inode_describe(fs, tx, &loaded, out);
}

int fs_getattr(struct fs *fs, snode_id inode, struct fs_attr *out)
{
    return TX_READ(fs->store.journal, tx, fs_getattr_in(fs, tx, inode, out));
}

void fs_attr_to_stat(const struct fs_attr *attr, struct stat *out)
{
    *out = (struct stat){
        .st_ino = attr->inode.v,
        .st_mode = attr->mode,
        .st_nlink = attr->links,
        .st_uid = attr->uid,
        .st_gid = attr->gid,
        .st_rdev = attr->rdev,
        .st_size = (off_t)attr->size,
        .st_blksize = POOL_PAGE,
        .st_blocks = (blkcnt_t)attr->blocks,
        .st_atim = attr->atime,
        .st_mtim = attr->mtime,
        .st_ctim = attr->ctime,
    };
}

int value_create(struct fs *fs, struct tx *tx, snode_id owner, const void *bytes, size_t size,
                 node_id *out)
{
    struct node_spec spec = {
        .owner = owner, .tag = value_checksum(owner, bytes, size), .size = size, .bytes = bytes};
    struct node node;
    TRY(node_create(fs->graph, tx, &spec, &node));
    *out = node.id;
    return 0;
}

int value_read(struct tx *tx, const struct node *node, void *out, const char *what)
{
    if (node->size > 0)
        TRY(node_read(tx, node, 0, out, node->size));
    if (value_checksum(node_owner(node->id), out, node->size) != node->tag)
        return tx_damage(tx, node->bytes_at, what, "a value fails its checksum");
    return 0;
}

/* ---- Times ---- */

struct timespec fs_now(const struct fs *fs)
{
    if (fs->options.clock)
        return fs->options.clock(fs->options.clock_context);
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now;
}

struct timespec inode_time(const struct inode *inode, enum inode_time which)
{
    return (struct timespec){inode->record.seconds[which], inode->record.nanoseconds[which]};
}

void inode_set_time(struct inode *inode, enum inode_time which, struct timespec when)
{
    inode->record.seconds[which] = when.tv_sec;
    inode->record.nanoseconds[which] = (uint32_t)when.tv_nsec;
}

int inode_store_changed(struct tx *tx, struct inode *inode, struct timespec now)
{
    inode_set_time(inode, INODE_CTIME, now);
    return inode_store(tx, inode);
}

int inode_store_modified(struct tx *tx, struct inode *inode, struct timespec now)
{
    inode_set_time(inode, INODE_MTIME, now);
    return inode_store_changed(tx, inode, now);
}

int fs_touch_written(struct fs *fs, struct tx *tx, snode_id inode, struct timespec when)
{
    struct inode loaded;
    TRY(inode_load_any(fs, tx, inode, &loaded));
    return inode_store_modified(tx, &loaded, when);
}

static bool is_later(struct timespec a, struct timespec b)
{
    return a.tv_sec > b.tv_sec || (a.tv_sec == b.tv_sec && a.tv_nsec > b.tv_nsec);
}

bool inode_wants_atime(const struct fs *fs, const struct inode *inode)
{
    if (fs->options.atime == FS_NOATIME || fs_writable(fs) < 0 ||
        (inode->record.flags & (FS_FLAG_NOATIME | FS_FLAG_IMMUTABLE)) ||
        (fs->options.no_directory_atime && inode_is_directory(inode)))
        return false;
    struct timespec atime = inode_time(inode, INODE_ATIME);
    return fs->options.atime == FS_STRICTATIME ||
           !is_later(atime, inode_time(inode, INODE_MTIME)) ||
           !is_later(atime, inode_time(inode, INODE_CTIME)) ||
           atime.tv_sec <= fs_now(fs).tv_sec - SECONDS_PER_DAY;
}

static int store_atime(struct fs *fs, struct tx *tx, const struct inode *read, struct timespec now)
{
    struct inode inode;
    TRY(inode_load(fs, tx, read->snode.id, &inode));
    if (inode.snode.head.generation != read->snode.head.generation)
        return -ESTALE;
    inode_set_time(&inode, INODE_ATIME, now);
    return inode_store(tx, &inode);
}

void inode_accessed(struct fs *fs, const struct inode *inode)
{
    /* The read has succeeded, and stands even if its time cannot be kept. */
    if (inode_wants_atime(fs, inode))
        (void)TX_WRITE(fs->store.journal, tx, store_atime(fs, tx, inode, fs_now(fs)));
}
