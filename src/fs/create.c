/* New inodes and new links: what they inherit, and the targets of symbolic links. */
#include <unistd.h>

#include "fs_acl.h"
#include "fs_inode.h"

#define INHERITED_FLAGS (FS_FLAG_NODUMP | FS_FLAG_NOATIME)

static int inode_create(struct fs *fs, struct tx *tx, const struct snode_spec *spec,
                        struct timespec now, struct inode *out)
{
    TRY(snode_create(fs->graph, tx, spec, &out->snode));
    out->record = (struct inode_record){.links = S_ISDIR(spec->mode) ? 2 : 1};
    for (enum inode_time which = 0; which < INODE_TIMES; which++)
        inode_set_time(out, which, now);
    return 0;
}

int inode_make_root(struct fs *fs, struct tx *tx)
{
    struct snode_spec spec = {.id = FS_ROOT,
                              .kind = SNODE_INODE,
                              .uid = geteuid(),
                              .gid = getegid(),
                              .mode = S_IFDIR | 0755};
    struct inode root;
    TRY(inode_create(fs, tx, &spec, fs_now(fs), &root));
    TRY(inode_store(tx, &root));
    return names_make_root(fs->names, tx, FS_ROOT, inode_gate(&root));
}

static struct snode_spec inherit_rights(const struct fs_caller *caller,
                                        const struct inode *directory, uint32_t mode)
{
    const struct snode_head *parent = &directory->snode.head;
    struct snode_spec spec = {.kind = SNODE_INODE,
                              .flags = parent->flags & SNODE_WIPE,
                              .uid = caller->uid,
                              .gid = caller->gid,
                              .mode = mode & (S_IFMT | ALLPERMS)};
    if (S_ISDIR(mode))
        spec.mode &= ~(uint32_t)(S_ISUID | S_ISGID);
    if (parent->mode & S_ISGID) {
        spec.gid = parent->gid;
        if (S_ISDIR(mode))
            spec.mode |= S_ISGID;
        else if ((mode & S_ISGID) && (mode & S_IXGRP) && !caller_may_setgid(caller, spec.gid))
            spec.mode &= ~(uint32_t)S_ISGID;
    }
    if (S_ISLNK(mode))
        spec.mode = S_IFLNK | ACCESSPERMS;
    else if (!(directory->record.traits & TRAIT_DEFAULT_ACL))
        spec.mode &= ~(caller->umask & ACCESSPERMS);
    return spec;
}

static int apply_default_acl(struct fs *fs, struct tx *tx, struct inode *inode, struct vec *acl)
{
    if (inode_is_directory(inode))
        TRY(xattr_put(fs, tx, inode, NAME(ACL_DEFAULT_NAME), acl->items, acl->count));
    inode->snode.head.mode &= acl_mode(acl->items, acl->count) | ~(uint32_t)ACCESSPERMS;
    TRY(snode_update(fs->graph, tx, &inode->snode));
    if (acl_is_trivial(acl->count))
        return 0;
    acl_set_mode(acl->items, acl->count, inode->snode.head.mode);
    return xattr_put(fs, tx, inode, NAME(ACL_ACCESS_NAME), acl->items, acl->count);
}

static int inherit_acl(struct fs *fs, struct tx *tx, const struct inode *directory,
                       struct inode *inode)
{
    struct vec acl = {0};
    int result = xattr_load_acl(fs, tx, directory, NAME(ACL_DEFAULT_NAME), &acl);
    if (result == 0)
        result = apply_default_acl(fs, tx, inode, &acl);
    vec_free(&acl);
    return result;
}

static int attach_target(struct fs *fs, struct tx *tx, struct inode *inode, const char *target)
{
    node_id node;
    inode->record.target_size = (uint16_t)strlen(target);
    TRY(value_create(fs, tx, inode->snode.id, target, inode->record.target_size, &node));
    return edge_create(fs->graph, tx, PLAIN_EDGE(snode_node(inode->snode.id), EDGE_SYMLINK), node);
}

/* The caller stores the record. */
static int inode_make(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                      const struct inode *directory, const struct fs_new *what, struct timespec now,
                      struct inode *out)
{
    struct snode_spec spec = inherit_rights(caller, directory, what->mode);
    TRY(inode_create(fs, tx, &spec, now, out));
    out->record.flags = directory->record.flags & INHERITED_FLAGS;
    if (S_ISCHR(what->mode) || S_ISBLK(what->mode))
        out->record.rdev = what->rdev;
    if (S_ISLNK(what->mode))
        return attach_target(fs, tx, out, what->target);
    TRY(class_inherit(fs, tx, directory, out));
    return directory->record.traits & TRAIT_DEFAULT_ACL ? inherit_acl(fs, tx, directory, out) : 0;
}

static int insert_entry(struct fs *fs, struct tx *tx, const struct inode *directory,
                        struct name name, const struct inode *inode)
{
    struct names_entry entry = {inode->snode.id, (uint8_t)IFTODT(inode_type(inode))};
    return names_insert(fs->names, tx, directory->snode.id, name, entry, inode_gate(inode));
}

int inode_make_named(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                     struct inode *directory, struct name name, const struct fs_new *what,
                     struct timespec now, struct inode *out)
{
    TRY(inode_make(fs, tx, caller, directory, what, now, out));
    TRY(inode_store(tx, out));
    directory->record.links += inode_is_directory(out);
    return insert_entry(fs, tx, directory, name, out);
}

int inode_load_parent(struct fs *fs, struct tx *tx, snode_id id, struct inode *out)
{
    TRY(inode_load_directory(fs, tx, id, out));
    return out->record.links == 0 ? -ENOENT : inode_mutable(out);
}

/* Finishes a call that gave `inode` a name in `parent`. */
static int answer(struct fs *fs, struct tx *tx, struct inode *parent, const struct inode *inode,
                  struct timespec now, struct fs_attr *out)
{
    TRY(inode_store_modified(tx, parent, now));
    if (out && fs->options.count_holds)
        TRY(hold_at_commit(fs, tx, inode->snode.id));
    return inode_describe(fs, tx, inode, out);
}

static int make_in(struct fs *fs, struct tx *tx, const struct fs_caller *caller, snode_id directory,
                   struct name name, const struct fs_new *what, struct fs_attr *out)
{
    struct inode parent, inode;
    TRY(inode_load_parent(fs, tx, directory, &parent));
    struct timespec now = fs_now(fs);
    TRY(inode_make_named(fs, tx, caller, &parent, name, what, now, &inode));
    return answer(fs, tx, &parent, &inode, now, out);
}

static int verify_new_name(const char *name)
{
    if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        return -EEXIST;
    return name[0] ? name_verify(NAME(name)) : -ENOENT;
}

int fs_make(struct fs *fs, const struct fs_caller *caller, snode_id directory, const char *name,
            const struct fs_new *what, struct fs_attr *out)
{
    if (!mode_has_type(what->mode))
        return -EINVAL;
    if (S_ISLNK(what->mode) && (!what->target || !what->target[0]))
        return -ENOENT;
    if (S_ISLNK(what->mode) && strlen(what->target) > FS_SYMLINK_MAX)
        return -ENAMETOOLONG;
    TRY(verify_new_name(name));
    TRY(FS_CHANGE(fs, tx, make_in(fs, tx, caller, directory, NAME(name), what, out)));
    FS_COUNT(fs, inodes_made, 1);
    return 0;
}

static int tmpfile_in(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                      snode_id directory, uint32_t mode, struct fs_attr *out)
{
    struct fs_new what = {.mode = S_IFREG | (mode & ALLPERMS)};
    struct inode parent, inode;
    TRY(inode_load_parent(fs, tx, directory, &parent));
    TRY(inode_make(fs, tx, caller, &parent, &what, fs_now(fs), &inode));
    inode.record.links = 0;
    TRY(inode_store(tx, &inode));
    TRY(todo_add(fs->graph, tx, inode.snode.id, TODO_ORPHAN));
    TRY(hold_at_commit(fs, tx, inode.snode.id));
    (void)holds_await(fs, inode.snode.id);
    return inode_describe(fs, tx, &inode, out);
}

int fs_tmpfile(struct fs *fs, const struct fs_caller *caller, snode_id directory, uint32_t mode,
               struct fs_attr *out)
{
    TRY(FS_CHANGE(fs, tx, tmpfile_in(fs, tx, caller, directory, mode, out)));
    FS_COUNT(fs, inodes_made, 1);
    return 0;
}

static int may_link(const struct inode *inode)
{
    if (inode_is_directory(inode))
        return -EPERM;
    TRY(inode_unprotected(inode));
    return inode->record.links >= FS_LINK_MAX ? -EMLINK : 0;
}

static int link_in(struct fs *fs, struct tx *tx, snode_id id, snode_id directory, struct name name,
                   struct fs_attr *out)
{
    struct inode parent, inode;
    TRY(inode_load_parent(fs, tx, directory, &parent));
    TRY(inode_load(fs, tx, id, &inode));
    int refusal = may_link(&inode);
    if (refusal < 0) {
        struct names_entry taken;
        return names_lookup(fs->names, tx, directory, name, &taken) == 0 ? -EEXIST : refusal;
    }
    TRY(insert_entry(fs, tx, &parent, name, &inode));
    if (inode.record.links++ == 0)
        TRY(todo_remove(fs->graph, tx, id, TODO_ORPHAN));
    struct timespec now = fs_now(fs);
    TRY(inode_store_changed(tx, &inode, now));
    return answer(fs, tx, &parent, &inode, now, out);
}

int fs_link(struct fs *fs, snode_id inode, snode_id directory, const char *name,
            struct fs_attr *out)
{
    TRY(verify_new_name(name));
    return FS_CHANGE(fs, tx, link_in(fs, tx, inode, directory, NAME(name), out));
}

int inode_read_target(struct fs *fs, struct tx *tx, const struct inode *inode,
                      char out[static FS_SYMLINK_MAX + 1])
{
    size_t size = inode->record.target_size;
    node_id id;
    struct node node;
    int result =
        edge_follow(fs->graph, tx, PLAIN_EDGE(snode_node(inode->snode.id), EDGE_SYMLINK), &id);
    if (result == 0)
        result = node_watch(fs->graph, tx, id, &node);
    if (result == -ENOENT || result == -ESTALE || (result == 0 && node.size != size))
        return tx_damage(tx, inode->snode.at, "symbolic link", "its target is lost");
    TRY(result);
    TRY(value_read(tx, &node, out, "symbolic link"));
    out[size] = '\0';
    if (strlen(out) != size)
        return tx_damage(tx, node.bytes_at, "symbolic link", "its target holds a NUL");
    return (int)size;
}

static int readlink_in(struct fs *fs, struct tx *tx, snode_id id, struct inode *inode, char *out)
{
    TRY(inode_load(fs, tx, id, inode));
    return inode_type(inode) == S_IFLNK ? inode_read_target(fs, tx, inode, out) : -EINVAL;
}

int fs_readlink_in(struct fs *fs, struct tx *tx, snode_id inode,
                   char out[static FS_SYMLINK_MAX + 1])
{
    struct inode loaded;
    return readlink_in(fs, tx, inode, &loaded, out);
}

int fs_readlink(struct fs *fs, snode_id inode, char out[static FS_SYMLINK_MAX + 1])
{
    struct inode loaded;
    int length = TX_READ(fs->store.journal, tx, readlink_in(fs, tx, inode, &loaded, out));
    if (length >= 0)
        inode_accessed(fs, &loaded);
    return length;
}
