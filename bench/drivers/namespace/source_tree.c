/* The names of a real tree. */
#include "namespace.h"

static struct source_entry *entry_at(const struct vec *entries, size_t index)
{
    return (struct source_entry *)entries->items + index;
}

static size_t add_entry(struct vec *entries, size_t parent, const char *name, bool is_directory)
{
    struct source_entry *entry = must_append(entries, sizeof(*entry));
    *entry = (struct source_entry){.parent = parent, .is_directory = is_directory};
    const char *above = entries->count > 1 ? entry_at(entries, parent)->path : "";
    int length = asprintf(&entry->path, "%s%s%s", above, *above ? "/" : "", name);
    must(length < 0 ? -ENOMEM : 0, "making a path");
    entry->name = entry->path + length - strlen(name);
    entry->depth = entries->count > 1 ? entry_at(entries, parent)->depth + 1 : 0;
    return entries->count - 1;
}

static void add_folder(struct vec *entries, size_t parent, const char *folder)
{
    struct dirent **found;
    int count = scandir(folder, &found, NULL, alphasort);
    must(count < 0 ? -errno : 0, folder);
    for (int i = 0; i < count; i++) {
        const char *name = found[i]->d_name;
        char path[PATH_MAX];
        struct stat status;
        snprintf(path, sizeof(path), "%s/%s", folder, name);
        if (name_verify(NAME(name)) == 0 && lstat(path, &status) == 0) {
            size_t index = add_entry(entries, parent, name, S_ISDIR(status.st_mode));
            if (S_ISDIR(status.st_mode))
                add_folder(entries, index, path);
        }
        free(found[i]);
    }
    free(found);
    entry_at(entries, parent)->below = entries->count - parent - 1;
}

static unsigned commonest_depth(const char *folder, unsigned limit)
{
    struct vec entries = {0};
    size_t files[64] = {0};
    unsigned best = 1;
    add_folder(&entries, add_entry(&entries, 0, "", true), folder);
    for (size_t i = 0; i < entries.count; i++) {
        unsigned depth = entry_at(&entries, i)->depth;
        if (!entry_at(&entries, i)->is_directory && depth <= MIN(limit, COUNT_OF(files) - 1) &&
            ++files[depth] > files[best])
            best = depth;
    }
    source_free(&entries);
    return best;
}

void source_read(const char *folder, unsigned depth, struct vec *entries)
{
    static const char *const above[] = {"home",      "builder", "work",    "project",
                                        "checkout",  "build",   "cache",   "external",
                                        "toolchain", "x86_64",  "sysroot", "usr"};
    unsigned levels = depth - commonest_depth(folder, depth);
    size_t parent = add_entry(entries, 0, "", true);
    for (unsigned level = 0; level < levels; level++)
        parent = add_entry(entries, parent, above[level % COUNT_OF(above)], true);
    add_folder(entries, parent, folder);
    for (size_t i = 0; i < parent; i++)
        entry_at(entries, i)->below = entries->count - i - 1;
}

void source_free(struct vec *entries)
{
    for (size_t i = 0; i < entries->count; i++)
        free(entry_at(entries, i)->path);
    vec_free(entries);
}
