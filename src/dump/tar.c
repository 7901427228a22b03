/* The whole tree as a tar archive. */
#include <stdlib.h>
#include <sys/sysmacros.h>
#include <tar.h>
#include <unistd.h>

#include "dump_pax.h"
#include "dump_private.h"

#define COPY_SIZE ((size_t)256 * KIB)

/* Where the ledger holds the first name of a file with several. */
struct first_name {
    uint64_t at;
    uint64_t length;
};

struct archive {
    struct dump *dump;
    struct pax pax;
    struct vec name; /* of the member */
    struct vec link;
    char *buffer;
    /* A sparse scratch file, to keep memory bounded: a first_name for each inode, then the names.
     */
    int ledger;
    uint64_t ledger_end;
};

/* ---- Hard links ---- */

/* Gives 1 with the file's first name in `link`, or records this name as the first and gives 0. */
static int find_first_name(struct archive *archive, snode_id inode)
{
    struct first_name first = {0};
    off_t slot = (off_t)(inode.v * sizeof(first));

    if (archive->ledger < 0)
        TRY(archive->ledger = dump_scratch_file());
    if (pread(archive->ledger, &first, sizeof(first), slot) < 0)
        return -errno;
    if (first.length > 0) {
        TRY(vec_reserve(&archive->link, 1, first.length));
        ssize_t got = pread(archive->ledger, archive->link.items, first.length, (off_t)first.at);
        return got == (ssize_t)first.length ? 1 : -EIO;
    }
    first = (struct first_name){archive->ledger_end, archive->name.count + 1};
    archive->ledger_end += first.length;
    errno = ENOSPC; /* what a short write means */
    if (pwrite(archive->ledger, archive->name.items, first.length, (off_t)first.at) !=
            (ssize_t)first.length ||
        pwrite(archive->ledger, &first, sizeof(first), slot) != sizeof(first))
        return -errno;
    return 0;
}

/* ---- Contents. The stretches of data are gone through once to measure, to list and to copy. ----
 */

struct contents {
    struct archive *archive;
    const struct walk_entry *entry;
    int (*visit)(struct contents *contents, uint64_t start, uint64_t end);
    uint64_t start, end; /* of the stretch that is being gathered */
    uint64_t stretches, data_bytes, map_bytes;
    bool damaged;
};

static int gather_run(void *context, const struct data_run *run)
{
    struct contents *contents = context;
    uint64_t size = contents->entry->attr->size;
    uint64_t start = run->page * POOL_PAGE;

    if (run->state != DATA_WRITTEN || start >= size)
        return 0;
    if (start != contents->end) {
        if (contents->end > contents->start)
            TRY(contents->visit(contents, contents->start, contents->end));
        contents->start = start;
    }
    contents->end = MIN(start + run->pages * POOL_PAGE, size);
    return 0;
}

static int each_stretch(struct contents *contents,
                        int (*visit)(struct contents *contents, uint64_t start, uint64_t end))
{
    uint64_t size = contents->entry->attr->size;
    bool damaged;

    contents->visit = visit;
    contents->start = contents->end = 0;
    TRY(dump_each_run(contents->archive->dump, contents->entry->inode, gather_run, contents,
                      &damaged));
    contents->damaged |= damaged;
    if (contents->end > contents->start)
        TRY(visit(contents, contents->start, contents->end));
    /* An empty stretch marks the end of a file that ends in a hole. */
    return contents->end < size ? visit(contents, size, size) : 0;
}

static size_t map_lines(char out[static 48], uint64_t start, uint64_t end)
{
    return (size_t)snprintf(out, 48, "%" PRIu64 "\n%" PRIu64 "\n", start, end - start);
}

static int measure_stretch(struct contents *contents, uint64_t start, uint64_t end)
{
    contents->stretches++;
    contents->data_bytes += end - start;
    contents->map_bytes += map_lines((char[48]){0}, start, end);
    return 0;
}

static int list_stretch(struct contents *contents, uint64_t start, uint64_t end)
{
    char lines[48];
    pax_write(&contents->archive->pax, lines, map_lines(lines, start, end));
    return 0;
}

static int copy_stretch(struct contents *contents, uint64_t start, uint64_t end)
{
    struct archive *archive = contents->archive;
    while (start < end) {
        size_t size = MIN(end - start, COPY_SIZE);
        bool read = fs_read(archive->dump->fs, contents->entry->inode, start, archive->buffer,
                            size) == (ssize_t)size;
        contents->damaged |= !read;
        pax_write(&archive->pax, read ? archive->buffer : NULL, size);
        start += size;
        TRY(dump_step(archive->dump));
    }
    return 0;
}

static int add_file(struct archive *archive, const struct walk_entry *entry,
                    struct pax_member *member)
{
    struct contents contents = {.archive = archive, .entry = entry};
    struct pax *pax = &archive->pax;
    char count[24];

    TRY(each_stretch(&contents, measure_stretch));
    size_t count_size = (size_t)snprintf(count, sizeof(count), "%" PRIu64 "\n", contents.stretches);
    member->size_with_holes = entry->attr->size;
    member->sparse = contents.data_bytes < entry->attr->size;
    member->stored = contents.data_bytes;
    if (member->sparse)
        member->stored += round_up(count_size + contents.map_bytes, PAX_BLOCK);
    TRY(pax_header(pax, member));
    if (member->sparse) {
        pax_write(pax, count, count_size);
        TRY(each_stretch(&contents, list_stretch));
        pax_pad(pax);
    }
    TRY(each_stretch(&contents, copy_stretch));
    pax_pad(pax);
    if (contents.damaged)
        report_problem(&archive->dump->report,
                       "cannot read all of %s: damaged; zeros stand for what is lost",
                       PATH_TEXT(entry->path));
    return 0;
}

/* ---- Members ---- */

static int add_xattr(void *pax, const char *name, const void *value, size_t size)
{
    return pax_add_xattr(pax, name, value, size);
}

static int set_name(struct archive *archive, const struct walk_entry *entry)
{
    struct vec *name = &archive->name;
    name->count = 0;
    TRY(vec_reserve(name, 1, entry->path->count + sizeof("./")));
    char *end = stpcpy(stpcpy(name->items, "."), entry->path->items);
    end = stpcpy(end, entry->is_directory && end[-1] != '/' ? "/" : "");
    name->count = (size_t)(end - (char *)name->items);
    return 0;
}

static struct pax_member member_of(const struct archive *archive, const struct fs_attr *attr)
{
    static const char types[IFTODT(S_IFMT) + 1] = {
        [DT_REG] = REGTYPE, [DT_DIR] = DIRTYPE, [DT_LNK] = SYMTYPE,
        [DT_CHR] = CHRTYPE, [DT_BLK] = BLKTYPE, [DT_FIFO] = FIFOTYPE,
    };
    return (struct pax_member){
        .type = types[IFTODT(attr->mode)],
        .path = archive->name.items,
        .mode = attr->mode,
        .uid = attr->uid,
        .gid = attr->gid,
        .major = major(attr->rdev),
        .minor = minor(attr->rdev),
        .mtime = attr->mtime,
        .atime = attr->atime,
    };
}

static int add_member(void *context, const struct walk_entry *entry)
{
    struct archive *archive = context;
    struct dump *dump = archive->dump;
    char target[FS_SYMLINK_MAX + 1];

    if (!entry->attr)
        return 0;
    TRY(set_name(archive, entry));
    struct pax_member member = member_of(archive, entry->attr);
    if (!member.type) {
        pool_log(dump->fs->store.pool, LOG_WARNING, "%s is left out: an archive cannot hold a %s",
                 PATH_TEXT(entry->path), file_type_name(entry->attr->mode));
        return 0;
    }
    if (member.type == SYMTYPE) {
        if (!dump_readable(dump, fs_readlink(dump->fs, entry->inode, target), "the target of %s",
                           PATH_TEXT(entry->path)))
            return 0;
        member.link = target;
    }
    int linked =
        !entry->is_directory && entry->attr->links > 1 ? find_first_name(archive, entry->inode) : 0;
    TRY(linked);
    if (linked) {
        member.type = LNKTYPE;
        member.link = archive->link.items;
    } else {
        TRY(dump_each_xattr(dump, entry->inode, add_xattr, &archive->pax));
    }
    return member.type == REGTYPE ? add_file(archive, entry, &member)
                                  : pax_header(&archive->pax, &member);
}

int dump_tar(struct fs *fs, const struct dump_options *options, FILE *out, struct error *error)
{
    struct dump dump;
    dump_begin(&dump, fs, NULL, options, out);
    struct archive archive = {
        .dump = &dump,
        .pax.out = out,
        .buffer = malloc(COPY_SIZE),
        .ledger = -1,
        .ledger_end = SNODE_LIMIT * sizeof(struct first_name),
    };
    const struct walker walker = {.context = &archive, .enter = add_member, .rescue = true};

    int result = archive.buffer ? dump_walk_all(&dump, &walker) : -ENOMEM;
    if (result == 0)
        pax_end(&archive.pax);
    if (archive.ledger >= 0)
        close(archive.ledger);
    free(archive.buffer);
    vec_free(&archive.pax.records);
    vec_free(&archive.name);
    vec_free(&archive.link);
    return dump_end(&dump, result, error);
}
