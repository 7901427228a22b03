/* From paths to inodes and back. */
#include <ctype.h>
#include <stdlib.h>
#include <unistd.h>

#include "dump_private.h"

int path_append(struct vec *path, const char *name, size_t length)
{
    TRY(vec_reserve(path, 1, length + 2));
    char *bytes = path->items;
    if (path->count != 1)
        bytes[path->count++] = '/';
    memcpy(bytes + path->count, name, length);
    path_cut(path, path->count + length);
    return 0;
}

void path_cut(struct vec *path, size_t length)
{
    path->count = length;
    ((char *)path->items)[length] = '\0';
}

char *path_text(char out[static 512], const struct vec *path)
{
    size_t shown = MIN(path->count, 300);
    char *rest = stpcpy(out, shown < path->count ? "..." : "");
    text_escape(rest, 508, (const char *)path->items + path->count - shown, shown);
    return out;
}

char *id_text(char out[static 24], node_id id)
{
    if (node_is_snode(id))
        (void)snprintf(out, 24, "@%" PRIu32, node_owner(id).v);
    else
        (void)snprintf(out, 24, "@0x%" PRIx64, id.v);
    return out;
}

/* ---- The path of a directory ---- */

static void reverse(char *bytes, size_t length)
{
    for (size_t i = 0; i < length / 2; i++) {
        char kept = bytes[i];
        bytes[i] = bytes[length - 1 - i];
        bytes[length - 1 - i] = kept;
    }
}

static int name_and_parent(struct names *names, struct tx *tx, snode_id directory, char *name,
                           snode_id *parent)
{
    TRY(names_parent(names, tx, directory, parent));
    return names_name_of(names, tx, directory, name);
}

/* Appends the path backwards, as it is found from its end. */
static int climb(struct dump *dump, snode_id directory, struct vec *path)
{
    snode_id landmark = directory; /* Brent's test for a loop, which only damage can make */
    for (uint64_t steps = 1; directory.v != dump->options.top.v; steps++) {
        if (directory.v == FS_ROOT.v)
            return -EXDEV;
        char name[NAMES_NAME_MAX + 1];
        snode_id parent;
        int length =
            DUMP_READ(dump, tx, name_and_parent(dump->fs->names, tx, directory, name, &parent));
        TRY(length);
        if (parent.v == landmark.v)
            return -EIO;
        if (!dump_may(dump, parent, R_OK | X_OK))
            return -EACCES;
        char *end = vec_append(path, 1, (size_t)length + 1);
        if (!end)
            return -ENOMEM;
        reverse(memcpy(end, name, (size_t)length), (size_t)length);
        end[length] = '/';
        directory = parent;
        if ((steps & (steps - 1)) == 0)
            landmark = directory;
        TRY(dump_step(dump));
    }
    return 0;
}

int dump_directory_path(struct dump *dump, snode_id directory, struct vec *path)
{
    path->count = 0;
    TRY(climb(dump, directory, path));
    if (path->count == 0)
        return path_append(path, "", 0);
    TRY(vec_reserve(path, 1, 1));
    reverse(path->items, path->count);
    path_cut(path, path->count);
    return 0;
}

/* ---- The subject of a query ---- */

static int exists(struct graph *graph, struct tx *tx, node_id id)
{
    if (node_is_snode(id))
        return snode_watch(graph, tx, node_owner(id), &(struct snode){0});
    return node_watch(graph, tx, id, &(struct node){0});
}

static bool parse_id(const char *text, node_id *id)
{
    if (text[0] != '@' || !isdigit((unsigned char)text[1]))
        return false;
    bool is_node = strncmp(text, "@0x", 3) == 0;
    char *end;
    uint64_t number = strtoull(text + 1, &end, is_node ? 16 : 10);
    *id = is_node ? NODE(number) : snode_node(SNODE(number < SNODE_LIMIT ? (uint32_t)number : 0));
    return *end == '\0';
}

static int find_by_id(struct dump *dump, node_id id, struct error *error)
{
    const char *text = dump->query->subject;
    if (dump->options.viewer)
        return error_set(error, -EACCES,
                         "%s: only root and the user who mounted the pool may name a number; "
                         "give a path",
                         ESCAPED(text));
    if (!node_is_snode(id) && dump->query->view != DUMP_GRAPH)
        return error_set(error, -EINVAL, "%s is a node, which only the graph view shows; try %s",
                         ESCAPED(text), ID_TEXT(snode_node(node_owner(id))));
    /* A damaged one exists, and the view says what it can. */
    if (node_owner(id).v == 0 || DUMP_READ(dump, tx, exists(dump->fs->graph, tx, id)) == -ESTALE)
        return error_set(error, -ENOENT,
                         "%s: nothing has this number; for a file of this name, write /%s",
                         ESCAPED(text), ESCAPED(text));
    dump->subject = id;
    return 0;
}

static int go_to(struct dump *dump, struct names_entry *at, struct name name)
{
    snode_id directory = at->inode;
    if (at->type != DT_DIR)
        return -ENOTDIR;
    if (!dump_may(dump, directory, X_OK))
        return -EACCES;
    if (name.length == 1 && name.bytes[0] == '.')
        return 0;
    TRY(name_verify(name));
    TRY(DUMP_READ(dump, tx, names_lookup(dump->fs->names, tx, directory, name, at)));
    return path_append(&dump->subject_path, name.bytes, name.length);
}

static const char *remedy_for(int result)
{
    switch (result) {
    case -ENOENT:
        return "paths start at the top of the file system, and the tree view lists them";
    case -ENOTDIR:
        return "symbolic links are not followed";
    case -EINVAL:
        return "write the path without \"..\"";
    case -EIO:
        return "the pool is damaged; the tree view shows what is left, and fsck.adaptfs repairs";
    default:
        return "give another path";
    }
}

int dump_find_subject(struct dump *dump, struct error *error)
{
    const char *text = dump->query->subject;
    node_id id;
    if (parse_id(text, &id))
        return find_by_id(dump, id, error);

    struct names_entry at = {dump->options.top, DT_DIR};
    int result = path_append(&dump->subject_path, "", 0);
    for (const char *rest = text; result == 0 && *(rest += strspn(rest, "/"));) {
        struct name name = {rest, strcspn(rest, "/")};
        result = go_to(dump, &at, name);
        rest += name.length;
    }
    if (result < 0)
        return error_set(error, result, "%s: %s; %s", ESCAPED(text), strerror(-result),
                         remedy_for(result));
    dump->subject = snode_node(at.inode);
    return 0;
}
