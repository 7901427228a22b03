/* The views of files: `tree` and `inode`. */
#include <sys/sysmacros.h>
#include <unistd.h>

#include "dump_private.h"

const char *file_type_name(uint32_t mode)
{
    static const char *const names[] = {
        [DT_REG] = "file",         [DT_DIR] = "directory",  [DT_LNK] = "symlink",
        [DT_FIFO] = "fifo",        [DT_SOCK] = "socket",    [DT_CHR] = "character_device",
        [DT_BLK] = "block_device", [IFTODT(S_IFMT)] = NULL,
    };
    return names[IFTODT(mode)] ? names[IFTODT(mode)] : "unknown";
}

static const char *permissions_text(char out[static 11], uint32_t mode)
{
    out[0] = "?pc?d?b?-?l?s???"[IFTODT(mode)];
    for (unsigned i = 0; i < 9; i++)
        out[1 + i] = (mode & 0400U >> i ? "rwx" : "---")[i % 3];
    for (unsigned i = 0; i < 3; i++)
        if (mode & (unsigned)S_ISUID >> i)
            out[3 + 3 * i] = (mode & 0100U >> 3 * i ? "sst" : "SST")[i];
    out[10] = '\0';
    return out;
}

static void show_attributes(struct sheet *sheet, const struct fs_attr *attr)
{
    sheet_number(sheet, "inode", attr->inode.v);
    sheet_word(sheet, "type", file_type_name(attr->mode));
    if (sheet->json)
        sheet_number(sheet, "mode", attr->mode & 07777);
    sheet_word(sheet, "permissions", permissions_text((char[11]){0}, attr->mode));
    sheet_number(sheet, "links", attr->links);
    sheet_number(sheet, "uid", attr->uid);
    sheet_number(sheet, "gid", attr->gid);
    sheet_number(sheet, "size", attr->size);
    sheet_size(sheet, "allocated", attr->blocks * 512);
    sheet_time(sheet, "mtime", attr->mtime.tv_sec, (uint32_t)attr->mtime.tv_nsec);
    if (S_ISCHR(attr->mode) || S_ISBLK(attr->mode)) {
        sheet_number(sheet, "major", major(attr->rdev));
        sheet_number(sheet, "minor", minor(attr->rdev));
    }
}

static void show_target(struct dump *dump, const struct fs_attr *attr)
{
    if (!S_ISLNK(attr->mode))
        return;
    char target[FS_SYMLINK_MAX + 1];
    int length = DUMP_READ(dump, tx, fs_readlink_in(dump->fs, tx, attr->inode, target));
    if (!dump_readable(dump, length, "the target of inode %" PRIu32, attr->inode.v)) {
        sheet_null(&dump->sheet, "target");
    } else if (dump->sheet.in_row && !dump->sheet.json) {
        (void)fputs(" -> ", dump->sheet.out);
        write_escaped(dump->sheet.out, target, (size_t)length);
    } else {
        sheet_bytes(&dump->sheet, "target", target, (size_t)length);
    }
}

/* ---- tree ---- */

static int show_entry(void *context, const struct walk_entry *entry)
{
    struct dump *dump = context;
    if (!entry->attr)
        return 0;
    sheet_row(&dump->sheet);
    show_attributes(&dump->sheet, entry->attr);
    sheet_bytes(&dump->sheet, "path", entry->path->items, entry->path->count);
    show_target(dump, entry->attr);
    sheet_row_end(&dump->sheet);
    return 0;
}

int view_tree(struct dump *dump)
{
    static const struct column columns[] = {
        {"inode", 8}, {"permissions", -10}, {"links", 5}, {"uid", 5}, {"gid", 5},
        {"size", 11}, {"mtime", -20},       {"path", 0},  {0},
    };
    const struct walker walker = {.context = dump, .enter = show_entry, .rescue = true};
    struct vec *path = &dump->subject_path;

    sheet_table(&dump->sheet, "entries", columns);
    if (dump->subject.v == 0) {
        TRY(dump_walk_all(dump, &walker));
    } else {
        if (path->count == 0 && dump_directory_path(dump, node_owner(dump->subject), path) < 0) {
            path->count = 0;
            TRY(path_append(path, dump->query->subject, strlen(dump->query->subject)));
        }
        TRY(dump_walk(dump, node_owner(dump->subject), path, &walker));
    }
    sheet_table_end(&dump->sheet);
    return 0;
}

/* ---- inode ---- */

const char *flags_text(char out[static 64], uint32_t flags)
{
    static const struct {
        enum fs_flag flag;
        const char *name;
    } names[] = {
        {FS_FLAG_SECURE, "secure"}, {FS_FLAG_IMMUTABLE, "immutable"}, {FS_FLAG_APPEND, "append"},
        {FS_FLAG_NODUMP, "nodump"}, {FS_FLAG_NOATIME, "noatime"},
    };
    char *end = out;
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (flags & names[i].flag)
            end = stpcpy(stpcpy(end, end == out ? "" : ","), names[i].name);
    return end == out ? NULL : out;
}

static void show_details(struct dump *dump, const struct fs_attr *attr)
{
    struct sheet *sheet = &dump->sheet;
    show_attributes(sheet, attr);
    sheet_time(sheet, "ctime", attr->ctime.tv_sec, (uint32_t)attr->ctime.tv_nsec);
    sheet_time(sheet, "atime", attr->atime.tv_sec, (uint32_t)attr->atime.tv_nsec);
    sheet_time(sheet, "btime", attr->btime.tv_sec, (uint32_t)attr->btime.tv_nsec);
    sheet_word(sheet, "flags", flags_text((char[64]){0}, attr->flags));
    show_target(dump, attr);
}

static void show_place(struct dump *dump, snode_id inode)
{
    struct sheet *sheet = &dump->sheet;
    struct snode snode;
    area_id area;

    if (DUMP_READ(dump, tx, snode_watch(dump->fs->graph, tx, inode, &snode)) < 0)
        return;
    sheet_number(sheet, "generation", snode.head.generation);
    sheet_number(sheet, "offset", snode.at.v);
    sheet_word(sheet, "todo", todo_text((char[64]){0}, snode.head.todo));
    if (S_ISDIR(snode.head.mode) && !(snode.head.todo & TODO_ORPHAN) &&
        dump_readable(dump, DUMP_READ(dump, tx, names_area_of(dump->fs->names, tx, inode, &area)),
                      "the area of inode %" PRIu32, inode.v))
        sheet_number(sheet, "area", area.v);
}

static int show_xattr(void *context, const char *name, const void *value, size_t size)
{
    struct sheet *sheet = context;
    sheet_row(sheet);
    sheet_bytes(sheet, "name", name, strlen(name));
    sheet_number(sheet, "size", size);
    sheet_bytes(sheet, "value", value, size);
    sheet_row_end(sheet);
    return 0;
}

static int show_extent(void *context, const struct data_run *run)
{
    struct dump *dump = context;
    struct sheet *sheet = &dump->sheet;
    sheet_row(sheet);
    sheet_number(sheet, "file_offset", run->page * POOL_PAGE);
    sheet_number(sheet, "pool_offset", run->at.v);
    sheet_size(sheet, "length", run->pages * POOL_PAGE);
    sheet_word(sheet, "state", run->state == DATA_WRITTEN ? "written" : "unwritten");
    sheet_row_end(sheet);
    return dump_step(dump);
}

static int show_contents(struct dump *dump, snode_id inode)
{
    static const struct column xattrs[] = {{"name", -28}, {"size", 5}, {"value", 0}, {0}};
    static const struct column extents[] = {
        {"file_offset", 14}, {"pool_offset", 14}, {"length", 10}, {"state", 0}, {0}};
    struct sheet *sheet = &dump->sheet;
    bool damaged;

    sheet_table(sheet, "xattrs", xattrs);
    TRY(dump_each_xattr(dump, inode, show_xattr, sheet));
    sheet_table_end(sheet);
    sheet_table(sheet, "extents", extents);
    TRY(dump_each_run(dump, inode, show_extent, dump, &damaged));
    sheet_table_end(sheet);
    dump_readable(dump, damaged ? -EIO : 0, "all extents of inode %" PRIu32, inode.v);
    return show_edges(dump, snode_node(inode));
}

int view_inode(struct dump *dump)
{
    struct sheet *sheet = &dump->sheet;
    snode_id inode = node_owner(dump->subject);
    bool may_read = dump_may(dump, inode, R_OK);
    struct fs_attr attr;

    if (dump->subject_path.count > 0)
        sheet_bytes(sheet, "path", dump->subject_path.items, dump->subject_path.count);
    else
        sheet_null(sheet, "path");
    if (dump_readable(dump, fs_getattr(dump->fs, inode, &attr), "inode %" PRIu32, inode.v))
        show_details(dump, &attr);
    else
        sheet_number(sheet, "inode", inode.v);
    if (!may_read)
        return 0;
    show_place(dump, inode);
    return show_contents(dump, inode);
}
