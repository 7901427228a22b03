#include "generator.h"

#include <stdlib.h>
#include <string.h>

#define SWAP_BYTES (8 * KIB)
#define ZERO_RANGE FALLOC_FL_ZERO_RANGE
#define LONG_NAME                                                                                  \
    "a-name-so-long-that-it-continues-in-extension-slots-0123456789-0123456789-0123456789-"        \
    "0123456789-0123456789-0123456789-0123456789-0123456789-0123456789-0123456789-0123456789"

const struct fs_options eager_options = {
    .graph = {.bucket_limit = 3},
    .names = {.area_slots = 32},
    .data = {.swap_bytes = SWAP_BYTES, .step_runs = 2},
};

/* "big" has a page table with holes, "a/f" and "a/sub/h" are one file, and "b/g" has one extent. */
const struct op *const small_tree =
    OPS(MKDIR("a"), MKDIR("a/sub"), MKDIR("b"), MKDIR("empty"), CREATE("a/f"), APPEND("a/f", 5000),
        LINK("a/f", "a/sub/h"), SET_XATTR("a/f", "user.old", 40), CREATE("b/g"),
        APPEND("b/g", 3 * POOL_PAGE), CREATE("big"), WRITE("big", 0, 6000),
        WRITE("big", 40 * KIB, 100), WRITE("big", 60 * KIB, 100), WRITE("big", 80 * KIB, 100),
        WRITE("big", 3 * MIB, 100), SYMLINK("s", 20));

const struct op *const small_tree_ops = OPS(
    CREATE("a/new"), CREATE("b/" LONG_NAME), MKDIR("a/new"), SYMLINK("b/new", 3000),
    LINK("b/g", "a/new"), REMOVE("a/f"), REMOVE("b/g"), REMOVE("big"), REMOVE("s"), REMOVE("empty"),
    RENAME("a/f", "a/new", RENAME_NOREPLACE), RENAME("a/f", "b/g", 0), RENAME("a", "empty", 0),
    RENAME("a/sub", "b/new", 0), RENAME("a/sub", "b/g", RENAME_EXCHANGE),
    RENAME("b/g", "a/new", RENAME_WHITEOUT), RENAME("a/new", "big", 0), APPEND("a/f", 100),
    APPEND("b/g", 5000), APPEND("a/new", 200), WRITE("b/g", 4000, 200), WRITE("b/g", 100, 9000),
    WRITE("big", 20 * KIB, 100), WRITE("a/f", 9000, 100), TRUNCATE("a/f", 4500),
    TRUNCATE("a/f", 20000), TRUNCATE("big", 10), FALLOCATE("big", 0, 4 * KIB, 30 * KIB),
    FALLOCATE("b/g", FALLOC_FL_KEEP_SIZE, 8 * KIB, 16 * KIB),
    FALLOCATE("big", OP_PUNCH, 1000, 2 * MIB), FALLOCATE("b/g", ZERO_RANGE, 3000, 12000),
    OP(COPY, .path = "a/f", .to = "b/g", .offset = 10, .size = 4400, .to_offset = 10000),
    OP(CHMOD, .path = "a", .flags = 0700), OP(CHOWN, .path = "b/g", .flags = 1234),
    OP(CHATTR, .path = "b/g", .flags = FS_FLAG_NODUMP), SET_XATTR("b/g", "user.new", 6000),
    SET_XATTR("a/f", "user.old", 300), REMOVE_XATTR("a/f", "user.old"),
    OP(TMPFILE, .path = "b", .to = "#0"), APPEND("#0", 200), LINK("#0", "a/new"),
    OP(CLOSE, .path = "#0"), OP(OPEN, .path = "b/g", .to = "#0"), OP(SYNC), OP(KILL));

int fill_pool(struct fs *fs, const struct op *op)
{
    snode_id file;
    TRY(driver_find(fs, op->path, &file));
    for (uint64_t at = 0;;) {
        struct alloc_usage usage;
        alloc_usage(fs->store.alloc, &usage);
        if (usage.available < op->size + POOL_PAGE)
            return 0;
        /* Half at a time, since the page table takes space too. */
        uint64_t size = round_up((usage.available - op->size) / 2, POOL_PAGE);
        int result = fs_fallocate(fs, file, FALLOC_FL_KEEP_SIZE, at, size);
        if (result < 0)
            return result == -ENOSPC ? 0 : result;
        at += size;
    }
}

static int pad_in(struct alloc *alloc, struct tx *tx, uint64_t size)
{
    uint8_t bytes[POOL_PAGE];
    for (uint64_t done = 0; done < size; done += sizeof(bytes)) {
        struct extent page;
        TRY(alloc_extent(alloc, tx, &(struct extent_wish){.pages = 1, .min_pages = 1}, SPACE_EDGES,
                         SNODE(0), &page));
        op_bytes(page.at.v, 0, bytes, sizeof(bytes));
        TRY(tx_store_bytes(tx, page.at, bytes, sizeof(bytes)));
        TRY(alloc_free_extent(alloc, tx, page));
    }
    return 0;
}

int pad_journal(struct fs *fs, const struct op *op)
{
    return TX_WRITE(fs->store.journal, tx, pad_in(fs->store.alloc, tx, op->size));
}

/* ---- Chance ---- */

static uint64_t below(struct generator *generator, uint64_t limit)
{
    return hash_mix(hash_mix(generator->seed) + ++generator->draws) % limit;
}

#define ONE_OF(generator, ...)                                                                     \
    ((const uint64_t[]){__VA_ARGS__}[below(generator, COUNT_OF(((uint64_t[]){__VA_ARGS__})))])

static void *own(struct generator *generator, void *allocation)
{
    void **place = vec_append(&generator->allocations, sizeof(*place), 1);
    REQUIRE(allocation != NULL && place != NULL);
    return *place = allocation;
}

void generator_free(struct generator *generator)
{
    FOR_EACH (void *, allocation, &generator->allocations)
        free(*allocation);
    vec_free(&generator->allocations);
}

const char *generate_path(struct generator *generator, const char *format, ...)
{
    char *path;
    va_list arguments;
    va_start(arguments, format);
    REQUIRE(vasprintf(&path, format, arguments) >= 0);
    va_end(arguments);
    return own(generator, path);
}

const struct op *generate_join(struct generator *generator, const struct op *first,
                               const struct op *second)
{
    size_t counts[] = {op_count(first), op_count(second)};
    struct op *ops = own(generator, calloc(counts[0] + counts[1] + 1, sizeof(*ops)));
    memcpy(mempcpy(ops, first, counts[0] * sizeof(*ops)), second, counts[1] * sizeof(*ops));
    return ops;
}

struct author {
    struct generator *generator;
    struct model model;
    unsigned thread;
    unsigned flags;
};

static const char *path_of(struct author *author, const struct model_entry *entry)
{
    FOR_EACH (struct model_entry, parent, &author->model.entries)
        if (parent->inode == entry->directory)
            return generate_path(author->generator, "%s/%s", path_of(author, parent), entry->name);
    return entry->name;
}

static const char *some_handle(struct author *author)
{
    return generate_path(author->generator, "#%u",
                         2 * author->thread + (unsigned)below(author->generator, 2));
}

/* One of the thread's own entries of that type, or of any if it is 0. NULL if it has none. */
static const char *some_entry(struct author *author, uint32_t type)
{
    const struct model_entry *chosen = NULL;
    unsigned seen = 0;
    FOR_EACH (struct model_entry, entry, &author->model.entries)
        if (entry->name[0] == 'p' + (int)author->thread &&
            (type == 0 || (model_inode(&author->model, entry->inode)->mode & S_IFMT) == type) &&
            below(author->generator, ++seen) == 0)
            chosen = entry;
    return chosen ? path_of(author, chosen) : NULL;
}

static const char *some_file(struct author *author)
{
    return below(author->generator, 5) == 0 ? some_handle(author) : some_entry(author, S_IFREG);
}

static const char *new_name(struct author *author)
{
    struct generator *g = author->generator;
    const char *directory = below(g, 4) == 0 ? NULL : some_entry(author, S_IFDIR);
    return generate_path(g, "%s%s%c%0*u", directory ? directory : "", directory ? "/" : "",
                         'p' + (int)author->thread, (int)ONE_OF(g, 1, 1, 1, 1, 20, 90, 254),
                         (unsigned)below(g, 100));
}

static struct op name_op(struct author *author)
{
    struct generator *g = author->generator;
    switch (below(g, author->flags & GENERATE_TREE_ONLY ? 8 : 16)) {
    case 0 ... 3:
        return (struct op)CREATE(new_name(author));
    case 4 ... 5:
        return (struct op)MKDIR(new_name(author));
    case 6:
        return (struct op)SYMLINK(new_name(author), ONE_OF(g, 1, 30, 300, FS_SYMLINK_MAX));
    case 7:
        return (struct op)LINK(some_file(author), new_name(author));
    case 8 ... 10:
        return (struct op)REMOVE(some_entry(author, 0));
    case 11 ... 12:
        return (struct op)RENAME(some_entry(author, ONE_OF(g, 0, S_IFDIR)), new_name(author),
                                 ONE_OF(g, 0, 0, RENAME_NOREPLACE, RENAME_WHITEOUT));
    default:
        return (struct op)RENAME(some_entry(author, 0), some_entry(author, 0),
                                 ONE_OF(g, 0, 0, RENAME_EXCHANGE));
    }
}

/* Sizes and offsets crowd around the edges of pages and around the switch to swapping. */
static uint64_t some_size(struct author *author)
{
    struct generator *g = author->generator;
    if (author->flags & GENERATE_GREEDY && below(g, 2) == 0)
        return 16 * KIB + below(g, 48 * KIB);
    return ONE_OF(g, 1 + below(g, 200), 1 + below(g, 5000), POOL_PAGE, SWAP_BYTES,
                  SWAP_BYTES + below(g, 2 * SWAP_BYTES));
}

static uint64_t some_offset(struct author *author, const char *path)
{
    struct generator *g = author->generator;
    const struct model_inode *file = model_find(&author->model, path);
    uint64_t size = file ? MIN(file->size, 64 * KIB) : 0;
    if (below(g, 24) == 0)
        return ONE_OF(g, POOL_CHUNK, GIB, TIB) - below(g, 2 * POOL_PAGE);
    return ONE_OF(g, 0, below(g, size + 1), below(g, size + 1),
                  POOL_PAGE * below(g, size / POOL_PAGE + 4), size + below(g, 9000));
}

static struct op data_op(struct author *author)
{
    struct generator *g = author->generator;
    const char *file = some_file(author);
    uint64_t offset = some_offset(author, file);
    uint64_t size = some_size(author);
    switch (below(g, 12)) {
    case 0 ... 2:
        return (struct op)APPEND(file, size);
    case 3 ... 6:
        return (struct op)WRITE(file, offset, size);
    case 7 ... 8:
        return (struct op)TRUNCATE(file, offset);
    case 9 ... 10:
        return (struct op)FALLOCATE(file,
                                    ONE_OF(g, 0, FALLOC_FL_KEEP_SIZE, OP_PUNCH, OP_PUNCH,
                                           ZERO_RANGE, ZERO_RANGE | FALLOC_FL_KEEP_SIZE),
                                    offset, size);
    default:
        return (struct op)OP(COPY, .path = file, .to = some_file(author), .offset = offset,
                             .size = size, .to_offset = below(g, 20000));
    }
}

static struct op attribute_op(struct author *author)
{
    struct generator *g = author->generator;
    const char *path = some_entry(author, 0);
    const char *name =
        generate_path(g, "user.%0*u", (int)ONE_OF(g, 1, 1, 200), (unsigned)below(g, 4));
    switch (below(g, 10)) {
    case 0:
        return (struct op)OP(CHMOD, .path = path, .flags = below(g, 01000));
    case 1:
        return (struct op)OP(CHOWN, .path = path, .flags = below(g, 2000));
    case 2 ... 6:
        return (struct op)SET_XATTR(path, name, ONE_OF(g, 0, below(g, 100), some_size(author)));
    default:
        return (struct op)REMOVE_XATTR(path, name);
    }
}

static struct op handle_op(struct author *author)
{
    switch (below(author->generator, 3)) {
    case 0:
        return (struct op)OP(TMPFILE, .path = "", .to = some_handle(author));
    case 1:
        return (struct op)OP(OPEN, .path = some_entry(author, S_IFREG), .to = some_handle(author));
    default:
        return (struct op)OP(CLOSE, .path = some_handle(author));
    }
}

static struct op some_op(struct author *author)
{
    struct generator *g = author->generator;
    switch (below(g, author->flags & GENERATE_TREE_ONLY ? 30 : 39)) {
    case 0 ... 13:
        return name_op(author);
    case 14 ... 25:
        return data_op(author);
    case 26 ... 29:
        return attribute_op(author);
    case 30 ... 33:
        return handle_op(author);
    case 34 ... 37:
        return (struct op){.kind = ONE_OF(g, OP_SYNC, OP_SYNC, OP_CHECKPOINT, OP_SETTLE)};
    default:
        return (struct op){.kind = author->flags & GENERATE_RESTARTS
                                       ? ONE_OF(g, OP_KILL, OP_KILL, OP_REMOUNT)
                                       : OP_CHECKPOINT};
    }
}

static const struct op *write_ops(struct author *author, unsigned count)
{
    struct op *ops = own(author->generator, calloc(count + 1, sizeof(*ops)));
    for (unsigned i = 0; i < count; i += model_apply(&author->model, &ops[i], 100 + i)) {
        if (author->flags & GENERATE_TREE_ONLY)
            author->thread = (unsigned)below(author->generator, CRASH_THREADS);
        ops[i] = some_op(author);
    }
    model_free(&author->model);
    return ops;
}

const struct op *generate_ops(struct generator *generator, const struct model *start,
                              unsigned thread, unsigned count, unsigned flags)
{
    struct author author = {.generator = generator, .thread = thread, .flags = flags};
    model_copy(&author.model, start);
    return write_ops(&author, count);
}

const struct op *generate_tree(struct generator *generator, unsigned count)
{
    struct author author = {.generator = generator, .flags = GENERATE_TREE_ONLY};
    model_init(&author.model);
    return write_ops(&author, count);
}
