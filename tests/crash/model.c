#include "model.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs.h"

#define DISCARD(type, vec, item) (*(item) = ((type *)(vec)->items)[--(vec)->count])

static struct vec copy_of(const struct vec *from, size_t item_size)
{
    struct vec copy = {0};
    if (from->count != 0) {
        REQUIRE(vec_append(&copy, item_size, from->count) != NULL);
        memcpy(copy.items, from->items, from->count * item_size);
    }
    return copy;
}

void model_init(struct model *model)
{
    *model = (struct model){0};
    PUSH(struct model_inode, &model->inodes, .id = MODEL_ROOT, .mode = S_IFDIR | 0755,
         .owner = geteuid());
}

void model_copy(struct model *to, const struct model *from)
{
    to->entries = copy_of(&from->entries, sizeof(struct model_entry));
    to->inodes = copy_of(&from->inodes, sizeof(struct model_inode));
    FOR_EACH (struct model_inode, inode, &to->inodes) {
        inode->writes = copy_of(&inode->writes, sizeof(struct model_write));
        inode->xattrs = copy_of(&inode->xattrs, sizeof(struct model_xattr));
    }
}

void model_free(struct model *model)
{
    FOR_EACH (struct model_inode, inode, &model->inodes) {
        vec_free(&inode->writes);
        vec_free(&inode->xattrs);
    }
    vec_free(&model->inodes);
    vec_free(&model->entries);
}

/* ---- Looking ---- */

struct model_inode *model_inode(const struct model *model, uint64_t id)
{
    FOR_EACH (struct model_inode, inode, &model->inodes)
        if (inode->id == id)
            return inode;
    return NULL;
}

static struct model_entry *entry_in(const struct model *model, uint64_t directory, const char *name,
                                    size_t length)
{
    FOR_EACH (struct model_entry, entry, &model->entries)
        if (entry->directory == directory && strncmp(entry->name, name, length) == 0 &&
            entry->name[length] == '\0')
            return entry;
    return NULL;
}

/* Where a path leads. `reachable` says that its directory exists. */
struct place {
    bool reachable;
    uint64_t directory;
    const char *name;
    struct model_entry *entry;
    struct model_inode *inode;
};

static struct place locate(const struct model *model, const char *path)
{
    if (!path)
        return (struct place){0};
    if (path[0] == '\0')
        return (struct place){.inode = model_inode(model, MODEL_ROOT)};
    struct place place = {.directory = path[0] == '#' ? MODEL_HANDLES : MODEL_ROOT};
    for (place.name = path;; place.name += strcspn(place.name, "/") + 1) {
        size_t length = strcspn(place.name, "/");
        place.entry = entry_in(model, place.directory, place.name, length);
        place.inode = place.entry ? model_inode(model, place.entry->inode) : NULL;
        place.reachable = place.name[length] == '\0';
        if (place.reachable)
            return place;
        if (!place.inode || !S_ISDIR(place.inode->mode))
            return (struct place){0};
        place.directory = place.inode->id;
    }
}

struct model_inode *model_find(const struct model *model, const char *path)
{
    return locate(model, path).inode;
}

uint32_t model_links(const struct model *model, const struct model_inode *inode)
{
    uint32_t links = S_ISDIR(inode->mode) ? 2 : 0;
    FOR_EACH (struct model_entry, entry, &model->entries)
        if (S_ISDIR(inode->mode))
            links +=
                entry->directory == inode->id && S_ISDIR(model_inode(model, entry->inode)->mode);
        else
            links += entry->inode == inode->id && entry->directory != MODEL_HANDLES;
    return links;
}

void model_read(const struct model_inode *inode, uint64_t offset, uint8_t *out, size_t size)
{
    memset(out, 0, size);
    FOR_EACH (struct model_write, write, &inode->writes) {
        uint64_t start = MAX(write->start, offset);
        uint64_t end = MIN(write->end, offset + size);
        if (start < end && write->stamp == 0)
            memset(out + (start - offset), 0, end - start);
        else if (start < end)
            op_bytes(write->stamp, write->position + (start - write->start), out + (start - offset),
                     end - start);
    }
}

static struct model_xattr *xattr_of(const struct model_inode *inode, const char *name)
{
    FOR_EACH (struct model_xattr, xattr, &inode->xattrs)
        if (strcmp(xattr->name, name) == 0)
            return xattr;
    return NULL;
}

/* ---- What is allowed ---- */

static bool is_directory(struct place place)
{
    return place.inode && S_ISDIR(place.inode->mode);
}

static bool is_file(struct place place)
{
    return place.inode && S_ISREG(place.inode->mode);
}

static bool is_vacant(struct place place)
{
    return place.reachable && !place.inode;
}

static bool has_entries(const struct model *model, struct place place)
{
    FOR_EACH (struct model_entry, entry, &model->entries)
        if (entry->directory == place.inode->id)
            return true;
    return false;
}

static bool is_below(const char *path, const char *top)
{
    return strncmp(path, top, strlen(top)) == 0 && path[strlen(top)] == '/';
}

static bool allows_rename(const struct model *model, const struct op *op, struct place from,
                          struct place to)
{
    if (!from.entry || !to.reachable || is_below(op->to, op->path) || is_below(op->path, op->to))
        return false;
    if (!to.inode)
        return !(op->flags & RENAME_EXCHANGE);
    /* The kernel answers a rename of an inode onto itself without asking the file system. */
    if (to.inode == from.inode || op->flags & RENAME_NOREPLACE)
        return false;
    return op->flags & RENAME_EXCHANGE ||
           (is_directory(from) == is_directory(to) && !has_entries(model, to));
}

static bool allows_copy(const struct op *op, struct place from, struct place to)
{
    return is_file(from) && is_file(to) && from.inode != to.inode &&
           op->offset + op->size <= from.inode->size;
}

bool model_allows(const struct model *model, const struct op *op)
{
    struct place at = locate(model, op->path);
    struct place to = locate(model, op->to);
    switch (op->kind) {
    case OP_MAKE:
        return is_vacant(at);
    case OP_LINK:
        /* Of the inodes without a name, only a temporary file may be given one. */
        return at.inode && !is_directory(at) && is_vacant(to) &&
               (model_links(model, at.inode) > 0 || at.inode->linkable);
    case OP_REMOVE:
        return at.entry && !has_entries(model, at);
    case OP_RENAME:
        return allows_rename(model, op, at, to);
    case OP_WRITE:
    case OP_APPEND:
    case OP_TRUNCATE:
    case OP_FALLOCATE:
        return is_file(at);
    case OP_COPY:
        return allows_copy(op, at, to);
    case OP_CHMOD:
    case OP_CHATTR:
    case OP_SET_XATTR:
        return is_file(at) || is_directory(at);
    case OP_CHOWN:
    case OP_TOUCH:
    case OP_CLOSE:
        return at.inode != NULL;
    case OP_REMOVE_XATTR:
        return at.inode && xattr_of(at.inode, op->to);
    case OP_TMPFILE:
        return is_directory(at) && is_vacant(to);
    case OP_OPEN:
        return is_file(at) && is_vacant(to);
    default:
        return true;
    }
}

/* ---- Changing ---- */

static void touch_directory(struct model *model, struct place place, uint64_t stamp)
{
    if (place.directory != MODEL_HANDLES)
        model_inode(model, place.directory)->mtime = stamp;
}

static void add_name(struct model *model, struct place place, uint64_t inode, uint64_t stamp)
{
    PUSH(struct model_entry, &model->entries, place.directory, place.name, inode);
    touch_directory(model, place, stamp);
}

static void remove_name(struct model *model, struct place place, uint64_t stamp)
{
    DISCARD(struct model_entry, &model->entries, place.entry);
    touch_directory(model, place, stamp);
}

static void add_inode(struct model *model, struct place place, uint32_t mode, uint64_t size,
                      uint64_t stamp, uint64_t parent)
{
    unsigned inherited = FS_FLAG_SECURE | FS_FLAG_NODUMP | FS_FLAG_NOATIME;
    unsigned flags = model_inode(model, parent)->flags & inherited;
    PUSH(struct model_inode, &model->inodes, .id = stamp, .mode = mode, .flags = flags,
         .owner = geteuid(), .size = size, .mtime = stamp,
         .linkable = place.directory == MODEL_HANDLES);
    add_name(model, place, stamp, stamp);
}

static void apply_rename(struct model *model, struct place from, struct place to, unsigned flags,
                         uint64_t stamp)
{
    uint64_t moved = from.inode->id;
    if (flags & RENAME_EXCHANGE) {
        from.entry->inode = to.inode->id;
        to.entry->inode = moved;
        touch_directory(model, from, stamp);
        touch_directory(model, to, stamp);
        return;
    }
    if (to.entry)
        to.entry->inode = moved;
    remove_name(model, from, stamp);
    if (to.entry)
        touch_directory(model, to, stamp);
    else
        add_name(model, to, moved, stamp);
    if (flags & RENAME_WHITEOUT)
        add_inode(model, from, S_IFCHR, 0, stamp, from.directory);
}

static void lay(struct model_inode *file, uint64_t start, uint64_t size, uint64_t stamp)
{
    PUSH(struct model_write, &file->writes, start, start + size, stamp, 0);
}

static void apply_copy(const struct model_inode *from, struct model_inode *to, const struct op *op)
{
    lay(to, op->to_offset, op->size, 0);
    FOR_EACH (struct model_write, write, &from->writes) {
        uint64_t start = MAX(write->start, op->offset);
        uint64_t end = MIN(write->end, op->offset + op->size);
        if (start < end)
            PUSH(struct model_write, &to->writes, start - op->offset + op->to_offset,
                 end - op->offset + op->to_offset, write->stamp,
                 write->position + (start - write->start));
    }
    to->size = MAX(to->size, op->to_offset + op->size);
}

static void change_contents(struct model_inode *file, const struct op *op, uint64_t stamp)
{
    uint64_t offset = op->kind == OP_APPEND ? file->size : op->offset;
    file->mtime = stamp;
    if (op->kind == OP_TRUNCATE) {
        lay(file, op->size, UINT64_MAX - op->size, 0);
        file->size = op->size;
        return;
    }
    if (op->kind != OP_FALLOCATE)
        lay(file, offset, op->size, stamp);
    else if (op->flags & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        lay(file, offset, op->size, 0);
    if (op->kind != OP_FALLOCATE || !(op->flags & FALLOC_FL_KEEP_SIZE))
        file->size = MAX(file->size, offset + op->size);
}

static void change_xattr(struct model_inode *inode, const struct op *op, uint64_t stamp)
{
    struct model_xattr *old = xattr_of(inode, op->to);
    if (old)
        DISCARD(struct model_xattr, &inode->xattrs, old);
    if (op->kind == OP_SET_XATTR)
        PUSH(struct model_xattr, &inode->xattrs, op->to, op->size, stamp);
}

static void close_handles(struct model *model)
{
    struct model_entry *entries = model->entries.items;
    for (size_t i = model->entries.count; i-- > 0;)
        if (entries[i].directory == MODEL_HANDLES)
            DISCARD(struct model_entry, &model->entries, &entries[i]);
}

bool model_apply(struct model *model, const struct op *op, uint64_t stamp)
{
    if (!model_allows(model, op))
        return false;
    struct place at = locate(model, op->path);
    struct place to = locate(model, op->to);
    switch (op->kind) {
    case OP_MAKE:
        add_inode(model, at, op->flags, op->size, stamp, at.directory);
        break;
    case OP_TMPFILE:
        add_inode(model, to, S_IFREG | 0600, 0, stamp, at.inode->id);
        break;
    case OP_LINK:
        at.inode->linkable = false;
        /* fallthrough */
    case OP_OPEN:
        add_name(model, to, at.inode->id, stamp);
        break;
    case OP_REMOVE:
    case OP_CLOSE:
        remove_name(model, at, stamp);
        break;
    case OP_RENAME:
        apply_rename(model, at, to, op->flags, stamp);
        break;
    case OP_WRITE:
    case OP_APPEND:
    case OP_TRUNCATE:
    case OP_FALLOCATE:
        change_contents(at.inode, op, stamp);
        break;
    case OP_COPY:
        apply_copy(at.inode, to.inode, op);
        to.inode->mtime = stamp;
        break;
    case OP_CHMOD:
        at.inode->mode = (at.inode->mode & S_IFMT) | op->flags;
        break;
    case OP_CHOWN:
        at.inode->owner = op->flags;
        break;
    case OP_CHATTR:
        at.inode->flags = op->flags;
        break;
    case OP_TOUCH:
        at.inode->mtime = stamp;
        break;
    case OP_SET_XATTR:
    case OP_REMOVE_XATTR:
        change_xattr(at.inode, op, stamp);
        break;
    case OP_REMOUNT:
    case OP_KILL:
        close_handles(model);
        break;
    default:
        break;
    }
    return true;
}
