/* Extended attributes: each is a node that hangs from its inode by an edge keyed with its name. */
#include <sys/xattr.h>

#include "fs_acl.h"
#include "fs_inode.h"

#define XATTR_EDGE(inode, name)                                                                    \
    KEYED_EDGE(snode_node((inode)->snode.id), EDGE_XATTR, (name).bytes, (name).length)
#define ACL_TRAITS (TRAIT_ACCESS_ACL | TRAIT_DEFAULT_ACL)
#define TRUSTED_PREFIX "trusted."

static bool starts_with(struct name name, const char *prefix)
{
    return name.length >= strlen(prefix) && memcmp(name.bytes, prefix, strlen(prefix)) == 0;
}

static bool equals(struct name name, const char *other)
{
    return name.length == strlen(other) && starts_with(name, other);
}

unsigned xattr_trait(struct name name)
{
    if (equals(name, ACL_ACCESS_NAME))
        return TRAIT_ACCESS_ACL;
    if (equals(name, ACL_DEFAULT_NAME))
        return TRAIT_DEFAULT_ACL;
    return equals(name, CAPABILITY_NAME) ? TRAIT_CAPABILITY : 0;
}

int xattr_verify_name(struct name name)
{
    static const char *const prefixes[] = {"user.", TRUSTED_PREFIX, "security."};
    if (name.length == 0 || name.length > FS_XATTR_NAME_MAX)
        return -ERANGE;
    if (memchr(name.bytes, '\0', name.length))
        return -EINVAL;
    for (size_t i = 0; i < COUNT_OF(prefixes); i++)
        if (starts_with(name, prefixes[i]))
            return equals(name, prefixes[i]) ? -EINVAL : 0;
    return xattr_trait(name) ? 0 : -EOPNOTSUPP;
}

static int xattr_find(struct fs *fs, struct tx *tx, const struct inode *inode, struct name name,
                      struct node *out)
{
    if (inode->record.xattrs == 0)
        return -ENODATA;
    node_id id;
    int result = edge_follow(fs->graph, tx, XATTR_EDGE(inode, name), &id);
    if (result < 0)
        return result == -ENOENT ? -ENODATA : result;
    result = node_watch(fs->graph, tx, id, out);
    if (result == -ESTALE || (result == 0 && out->size > FS_XATTR_VALUE_MAX))
        return tx_damage(tx, node_offset(id), "extended attribute", "its value is lost");
    return result;
}

int xattr_put(struct fs *fs, struct tx *tx, struct inode *inode, struct name name,
              const void *value, size_t size)
{
    node_id node, old;
    if (class_is_named(name))
        TRY(class_store(fs, tx, inode, fs_class_parse(value, size)));
    TRY(value_create(fs, tx, inode->snode.id, value, size, &node));
    TRY(edge_set(fs->graph, tx, XATTR_EDGE(inode, name), node, &old));
    if (old.v)
        return node_delete(fs->graph, tx, old);
    inode->record.xattrs++;
    inode->record.traits |= (uint16_t)xattr_trait(name);
    return 0;
}

int xattr_remove(struct fs *fs, struct tx *tx, struct inode *inode, struct name name)
{
    if (inode->record.xattrs == 0)
        return -ENODATA;
    node_id old;
    int result = edge_delete(fs->graph, tx, XATTR_EDGE(inode, name), &old);
    if (result < 0)
        return result == -ENOENT ? -ENODATA : result;
    if (class_is_named(name))
        TRY(class_store(fs, tx, inode, FS_CLASS_AUTO));
    inode->record.xattrs--;
    inode->record.traits &= (uint16_t)~xattr_trait(name);
    return node_delete(fs->graph, tx, old);
}

int xattr_load_acl(struct fs *fs, struct tx *tx, const struct inode *inode, struct name name,
                   struct vec *acl)
{
    struct node node;
    int result = xattr_find(fs, tx, inode, name, &node);
    if (result == -ENODATA)
        return tx_damage(tx, inode->snode.at, "inode", "its ACL is lost");
    TRY(result);
    acl->count = 0;
    TRY(vec_reserve(acl, 1, node.size + 1));
    acl->count = node.size;
    TRY(value_read(tx, &node, acl->items, "ACL"));
    if (!acl_is_valid(acl->items, acl->count))
        return tx_damage(tx, node.bytes_at, "ACL", "its entries are impossible");
    return 0;
}

/* ---- Reading ---- */

static int get_in(struct fs *fs, struct tx *tx, snode_id id, struct name name, void *out,
                  size_t capacity)
{
    struct inode inode;
    struct node node;
    TRY(inode_load(fs, tx, id, &inode));
    TRY(xattr_find(fs, tx, &inode, name, &node));
    if (capacity > 0 && capacity < node.size)
        return -ERANGE;
    if (capacity > 0)
        TRY(value_read(tx, &node, out, "extended attribute"));
    return (int)node.size;
}

int fs_getxattr(struct fs *fs, snode_id inode, const char *name, void *out, size_t capacity)
{
    TRY(xattr_verify_name(NAME(name)));
    return TX_READ(fs->store.journal, tx, get_in(fs, tx, inode, NAME(name), out, capacity));
}

struct name_list {
    struct tx *tx;
    bool shows_trusted;
    char *out;
    size_t capacity;
    size_t size;
};

static int list_one(void *context, const struct edge *edge)
{
    struct name_list *list = context;
    struct name name = {edge->key, edge->key_size};
    if (edge->form != EDGE_KEYED || xattr_verify_name(name) < 0)
        return tx_damage(list->tx, node_offset(edge->target), "extended attribute",
                         "its name is impossible");
    if (!list->shows_trusted && starts_with(name, TRUSTED_PREFIX))
        return 0;
    size_t at = list->size;
    list->size += name.length + 1;
    if (list->size > INT32_MAX)
        return -E2BIG;
    if (list->capacity == 0)
        return 0;
    if (list->size > list->capacity)
        return -ERANGE;
    memcpy(list->out + at, name.bytes, name.length);
    list->out[at + name.length] = '\0';
    return 0;
}

static int list_in(struct fs *fs, struct tx *tx, snode_id id, struct name_list *list)
{
    struct inode inode;
    struct edge_range range = {.source = snode_node(id), .type = EDGE_XATTR};
    TRY(inode_load(fs, tx, id, &inode));
    list->tx = tx;
    list->size = 0;
    if (inode.record.xattrs > 0)
        TRY(edge_list(fs->graph, tx, &range, list_one, list));
    return (int)list->size;
}

int fs_listxattr(struct fs *fs, const struct fs_caller *caller, snode_id inode, char *out,
                 size_t capacity)
{
    struct name_list list = {.shows_trusted = !caller || caller->uid == 0, .capacity = capacity};
    list.out = out;
    return TX_READ(fs->store.journal, tx, list_in(fs, tx, inode, &list));
}

/* ---- Changing ---- */

struct xattr_change {
    const struct fs_caller *caller;
    struct name name;
    const void *value;
    size_t size;
    int flags;
    bool removes;
};

/* Removing an ACL that is not there succeeds, and an access ACL decides the mode. */
static int change_acl(struct fs *fs, struct tx *tx, struct inode *inode,
                      const struct xattr_change *change)
{
    unsigned trait = xattr_trait(change->name);
    struct snode_head *head = &inode->snode.head;
    bool keeps = !change->removes && !acl_is_empty(change->value, change->size);
    if (inode_type(inode) == S_IFLNK)
        return -EOPNOTSUPP;
    if (keeps && trait == TRAIT_DEFAULT_ACL && !inode_is_directory(inode))
        return -EACCES;
    if (keeps && !acl_is_valid(change->value, change->size))
        return -EINVAL;
    if (keeps && trait == TRAIT_ACCESS_ACL) {
        head->mode = (head->mode & ~(uint32_t)ACCESSPERMS) | acl_mode(change->value, change->size);
        if ((head->mode & S_ISGID) && !caller_may_setgid(change->caller, head->gid))
            head->mode &= ~(uint32_t)S_ISGID;
        keeps = !acl_is_trivial(change->size);
    }
    if (keeps)
        TRY(xattr_put(fs, tx, inode, change->name, change->value, change->size));
    else if (inode->record.traits & trait)
        TRY(xattr_remove(fs, tx, inode, change->name));
    return inode_store_rights(fs, tx, inode);
}

static int change_plain(struct fs *fs, struct tx *tx, struct inode *inode,
                        const struct xattr_change *change)
{
    if (starts_with(change->name, "user.") && inode_type(inode) != S_IFREG &&
        !inode_is_directory(inode))
        return -EPERM;
    if (change->removes)
        return xattr_remove(fs, tx, inode, change->name);
    if (change->flags) {
        struct node node;
        int result = xattr_find(fs, tx, inode, change->name, &node);
        if (result == 0 && (change->flags & XATTR_CREATE))
            return -EEXIST;
        if (result < 0 && (result != -ENODATA || (change->flags & XATTR_REPLACE)))
            return result;
    }
    return xattr_put(fs, tx, inode, change->name, change->value, change->size);
}

static int change_in(struct fs *fs, struct tx *tx, snode_id id, const struct xattr_change *change)
{
    struct inode inode;
    TRY(inode_load(fs, tx, id, &inode));
    TRY(inode_unprotected(&inode));
    if (change->removes)
        tx_use_reserve(tx);
    TRY(xattr_trait(change->name) & ACL_TRAITS ? change_acl(fs, tx, &inode, change)
                                               : change_plain(fs, tx, &inode, change));
    return inode_store_changed(tx, &inode, fs_now(fs));
}

int fs_setxattr(struct fs *fs, const struct fs_caller *caller, snode_id inode, const char *name,
                const void *value, size_t size, int flags)
{
    struct xattr_change change = {caller, NAME(name), value, size, flags, false};
    if (flags & ~(XATTR_CREATE | XATTR_REPLACE))
        return -EINVAL;
    if (size > FS_XATTR_VALUE_MAX)
        return -E2BIG;
    TRY(xattr_verify_name(change.name));
    return FS_CHANGE(fs, tx, change_in(fs, tx, inode, &change));
}

int fs_removexattr(struct fs *fs, snode_id inode, const char *name)
{
    struct xattr_change change = {.name = NAME(name), .removes = true};
    TRY(xattr_verify_name(change.name));
    return FS_CHANGE(fs, tx, change_in(fs, tx, inode, &change));
}
