/* From paths inside the pool to files and back, within the caller's rights to the directories. */
#include <stdio.h>
#include <stdlib.h>

#include "engine.h"

static int step_down(struct engine_session *session, const char *name, size_t length,
                     struct fs_attr *attr)
{
    char text[FS_NAME_MAX + 1];
    if (length > FS_NAME_MAX)
        return ADAPT_KEY_TOO_LONG;
    if (!S_ISDIR(attr->mode))
        return -ENOTDIR;
    if (memchr(name, '\0', length))
        return ADAPT_INVALID;
    memcpy(text, name, length);
    text[length] = '\0';
    TRY(fs_access(session->engine->fs, &session->identity->caller, attr->inode, X_OK));
    return fs_find(session->engine->fs, attr->inode, text, attr);
}

int op_file_find(struct engine_session *session, struct call *call)
{
    const char *path = call->input.data;
    struct fs_attr attr;
    TRY(fs_getattr(session->engine->fs, FS_ROOT, &attr));
    for (size_t start = 0, end; start < call->input.size; start = end + 1) {
        const char *slash = memchr(path + start, '/', call->input.size - start);
        end = slash ? (size_t)(slash - path) : call->input.size;
        if (end > start)
            TRY(step_down(session, path + start, end - start, &attr));
    }
    call->answer->node = (adapt_node){snode_node(attr.inode).v, attr.generation};
    return 0;
}

/* ---- Files do not know their names, so the tree is searched. ---- */

struct wanted {
    adapt_node file;
    uint64_t index;
    bool found;
};

struct folder {
    snode_id inode;
    char *path; /* empty for the top */
};

struct hunt {
    struct engine_session *session;
    struct wanted *wanted; /* by ID */
    size_t count, missing;
    struct vec folders;
    const char *path; /* of the folder that is being listed */
    struct vec *output;
};

static int compare_wanted(const void *left, const void *right)
{
    uint64_t a = ((const struct wanted *)left)->file.id;
    uint64_t b = ((const struct wanted *)right)->file.id;
    return (a > b) - (a < b);
}

static int emit_path(struct hunt *hunt, struct wanted *wanted, const char *name)
{
    size_t size = strlen(hunt->path) + strlen(name) + 2;
    size_t padded = sizeof(struct listed_path) + round_up(size, 8);
    struct listed_path *listed = vec_append(hunt->output, 1, padded);
    if (!listed)
        return ADAPT_NO_MEMORY;
    memset(listed, 0, padded);
    *listed = (struct listed_path){wanted->index, size};
    (void)snprintf((char *)(listed + 1), size, "%s/%s", hunt->path, name);
    wanted->found = true;
    hunt->missing--;
    return 0;
}

static int offer(struct hunt *hunt, snode_id inode, const char *name)
{
    struct wanted key = {.file.id = snode_node(inode).v};
    struct wanted *match = bsearch(&key, hunt->wanted, hunt->count, sizeof(key), compare_wanted);
    struct fs_attr attr;
    if (!match || fs_getattr(hunt->session->engine->fs, inode, &attr) < 0)
        return 0;
    while (match > hunt->wanted && match[-1].file.id == key.file.id)
        match--;
    for (; match < hunt->wanted + hunt->count && match->file.id == key.file.id; match++)
        if (!match->found && match->file.stamp == attr.generation)
            TRY(emit_path(hunt, match, name));
    return 0;
}

static int visit_entry(void *context, const struct fs_entry *entry)
{
    struct hunt *hunt = context;
    TRY(offer(hunt, entry->inode, entry->name));
    if (entry->type == S_IFDIR) {
        struct folder folder = {.inode = entry->inode};
        TRY(vec_reserve(&hunt->folders, sizeof(folder), 1));
        if (asprintf(&folder.path, "%s/%s", hunt->path, entry->name) < 0)
            return ADAPT_NO_MEMORY;
        ((struct folder *)hunt->folders.items)[hunt->folders.count++] = folder;
    }
    return hunt->missing == 0;
}

static int search_folder(struct hunt *hunt, snode_id inode, const char *path)
{
    struct fs *fs = hunt->session->engine->fs;
    hunt->path = path;
    int result = fs_access(fs, &hunt->session->identity->caller, inode, R_OK | X_OK);
    if (result == 0)
        result = fs_list(fs, inode, FS_AFTER_DOTS, visit_entry, hunt);
    /* A folder that is closed to the caller, or has just gone, hides its files and no others. */
    return result == ADAPT_NO_MEMORY || result == ADAPT_DAMAGED ? result : 0;
}

static int search_tree(struct hunt *hunt)
{
    hunt->path = "";
    int result = offer(hunt, FS_ROOT, "");
    if (result == 0 && hunt->missing > 0)
        result = search_folder(hunt, FS_ROOT, "");
    while (hunt->folders.count > 0) {
        struct folder folder = ((struct folder *)hunt->folders.items)[--hunt->folders.count];
        if (result == 0 && hunt->missing > 0)
            result = search_folder(hunt, folder.inode, folder.path);
        free(folder.path);
    }
    vec_free(&hunt->folders);
    return result;
}

int op_file_paths(struct engine_session *session, struct call *call)
{
    size_t count = call->input.size / sizeof(adapt_node);
    struct hunt hunt = {.session = session, .count = count, .missing = count, .output = call->heap};
    hunt.wanted = calloc(count + 1, sizeof(*hunt.wanted));
    if (!hunt.wanted)
        return ADAPT_NO_MEMORY;
    for (size_t i = 0; i < count; i++)
        hunt.wanted[i] = (struct wanted){((const adapt_node *)call->input.data)[i], i, false};
    qsort(hunt.wanted, count, sizeof(*hunt.wanted), compare_wanted);
    call->heap->count = 0;
    int result = search_tree(&hunt);
    free(hunt.wanted);
    call->output = adapt_bytes_of(call->heap->items, call->heap->count);
    return result;
}
