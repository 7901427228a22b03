#include <string.h>

#include "direct.h"
#include "dump.h"
#include "specimen.h"

/* A forged size can make an archive as long as a file may be. */
#define OUTPUT_MAX (64 * MIB)

static ssize_t swallow(void *cookie, const char *bytes, size_t size)
{
    (void)bytes;
    uint64_t *total = cookie;
    return (*total += size) < OUTPUT_MAX ? (ssize_t)size : 0;
}

void exercise_dump(const struct crash_pool *copy, unsigned way)
{
    static const struct dump_query queries[DUMP_WAYS - 1] = {
        {.view = DUMP_SUMMARY},
        {.view = DUMP_TREE, .format = DUMP_JSON},
        {.view = DUMP_INODE, .subject = "islands"},
        {.view = DUMP_INODE, .format = DUMP_JSON, .subject = "a/sub/h"},
        {.view = DUMP_AREAS},
        {.view = DUMP_GRAPH, .format = DUMP_JSON},
        {.view = DUMP_GRAPH, .format = DUMP_DOT, .subject = "b/g"},
        {.view = DUMP_JOURNAL},
        {.view = DUMP_SPACE},
        {.view = DUMP_OWNER, .offset = 2 * MIB + 5000},
        {.view = DUMP_OVERVIEW, .format = DUMP_JSON},
    };
    struct fs *fs = copy_open(copy, false);
    if (!fs)
        return;
    uint64_t total = 0;
    FILE *out = fopencookie(&total, "w", (cookie_io_functions_t){.write = swallow});
    REQUIRE(out != NULL);
    struct error error;
    const struct dump_options options = {0};
    (void)!direct_recover(fs, &error);
    way %= DUMP_WAYS;
    (void)!(way < COUNT_OF(queries) ? dump_show(fs, &queries[way], &options, out, &error)
                                    : dump_tar(fs, &options, out, &error));
    fclose(out);
    fs_drop(fs);
}

static int change(struct fs *fs, const struct portrait *portrait, unsigned dice)
{
    static const struct fs_caller root = {0};
    static const char bytes[6000] = "new";
    const char *slash = strrchr(portrait->path, '/');
    const char *name = slash ? slash + 1 : portrait->path;
    char text[sizeof(portrait->path)];
    snode_id inode = portrait->attr.inode, parent;
    snprintf(text, sizeof(text), "%.*s", (int)(slash ? slash - portrait->path : 0), portrait->path);
    TRY(driver_find(fs, text, &parent));
    snprintf(text, sizeof(text), "new%u", dice);
    if (S_ISDIR(portrait->attr.mode)) {
        TRY(fs_make(fs, &root, inode, text, &(struct fs_new){.mode = S_IFDIR | 0700}, NULL));
        return *name ? fs_rename(fs, &root, parent, name, FS_ROOT, text, 0) : 0;
    }
    if (!S_ISREG(portrait->attr.mode) || dice % 3 == 0)
        return fs_unlink(fs, parent, name);
    TRY(fs_setxattr(fs, &root, inode, "user.one", bytes, 100, 0));
    if (dice % 3 == 1)
        return fs_setattr(fs, &root, inode, &(struct fs_change){FS_SET_SIZE, .size = 10}, NULL);
    return (int)fs_write(fs, &root, inode, 3000, bytes, sizeof(bytes), 0);
}

int exercise_mount(const struct crash_pool *copy)
{
    struct fs *fs = copy_open(copy, true);
    if (!fs)
        return -EIO;
    struct vec portraits = {0};
    int results[] = {direct_recover(fs, NULL), fs_settle(fs), portray_tree(fs, &portraits)};
    int first = 0;
    for (size_t i = 0; i < COUNT_OF(results); i++)
        first = first < 0 ? first : results[i];
    /* From the last path back, so that no directory is renamed before what is in it has changed. */
    for (size_t i = portraits.count; i-- > 0;) {
        int result = change(fs, (struct portrait *)portraits.items + i, (unsigned)i);
        first = first < 0 ? first : result;
    }
    vec_free(&portraits);
    int moved = names_rebalance(fs->names);
    int closed = fs_close(fs);
    return first < 0 ? first : moved < 0 ? moved : closed;
}
