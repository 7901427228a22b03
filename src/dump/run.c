/* One run of the inspector: its freeze, its rights, its problems, and the frame around a view. */
#include <fcntl.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "dump_private.h"

#define PROBLEMS_KEPT 1000
#define STEPS_PER_CHECK 64

static const struct {
    const char *name;
    int (*show)(struct dump *dump);
} views[DUMP_VIEWS] = {
    [DUMP_SUMMARY] = {"summary", view_summary},    [DUMP_TREE] = {"tree", view_tree},
    [DUMP_INODE] = {"inode", view_inode},          [DUMP_AREAS] = {"areas", view_areas},
    [DUMP_GRAPH] = {"graph", view_graph},          [DUMP_JOURNAL] = {"journal", view_journal},
    [DUMP_SPACE] = {"space", view_space},          [DUMP_OWNER] = {"owner", view_owner},
    [DUMP_OVERVIEW] = {"overview", view_overview},
};

const char *dump_view_name(enum dump_view view)
{
    return views[view].name;
}

/* ---- Holding a live pool still ---- */

static uint64_t count_commits(const struct dump *dump)
{
    struct journal_stats stats;
    journal_stats(dump->fs->store.journal, &stats);
    return stats.commits;
}

static void freeze(struct dump *dump)
{
    struct store *store = &dump->fs->store;
    /* A freeze would empty the journal that is to be shown. */
    if (store->pool->options.inspect || (dump->query && dump->query->view == DUMP_JOURNAL))
        return;
    if (dump->options.freeze_ms == 0)
        journal_checkpoint(store->journal); /* brings the page map up to date */
    else
        dump->frozen = journal_freeze(store->journal) == 0;
    dump->thaw_at_ns = dump->options.freeze_ms == DUMP_FREEZE_ALWAYS
                           ? UINT64_MAX
                           : monotonic_ns() + (uint64_t)dump->options.freeze_ms * 1000000;
}

static void thaw(struct dump *dump)
{
    if (dump->frozen)
        journal_thaw(dump->fs->store.journal);
    dump->frozen = false;
}

bool dump_is_still(const struct dump *dump)
{
    const struct pool *pool = dump->fs->store.pool;
    return pool->options.inspect || pool_failure(pool) ||
           (dump->frozen && dump->thaw_at_ns == UINT64_MAX);
}

static bool is_snapshot(const struct dump *dump)
{
    return dump->frozen || count_commits(dump) == dump->commits_at_start;
}

int dump_step(struct dump *dump)
{
    if (dump->steps++ % STEPS_PER_CHECK != 0)
        return 0;
    if (dump->frozen && monotonic_ns() > dump->thaw_at_ns)
        thaw(dump);
    if (ferror(dump->sheet.out))
        return -EPIPE;
    if (!dump->options.progress)
        return 0;
    return dump->options.progress(dump->options.context, dump->done, dump->total);
}

int dump_progress(struct dump *dump, uint64_t done, uint64_t total)
{
    dump->done = done;
    dump->total = total;
    return dump_step(dump);
}

/* ---- Problems and rights ---- */

static void keep_problem(void *context, const char *line)
{
    struct dump *dump = context;
    if (dump->options.problem)
        dump->options.problem(dump->options.context, line);
    if (dump->report.problems > PROBLEMS_KEPT)
        return;
    size_t size = strlen(line) + 1;
    char *copy = vec_append(&dump->problems, 1, size);
    if (copy)
        memcpy(copy, line, size);
}

bool dump_readable(struct dump *dump, int result, const char *format, ...)
{
    if (result >= 0)
        return true;
    if ((result == -ENOENT || result == -ESTALE) && !is_snapshot(dump))
        return false;

    char what[768];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(what, sizeof(what), format, arguments);
    va_end(arguments);
    const char *why = result == -EIO      ? "damaged"
                      : result == -ESTALE ? "missing"
                                          : strerror(-result);
    report_problem(&dump->report, "cannot read %s: %s", what, why);
    return false;
}

bool dump_may(struct dump *dump, snode_id inode, int want)
{
    if (!dump->options.viewer || fs_access(dump->fs, dump->options.viewer, inode, want) == 0)
        return true;
    dump->withheld = true;
    return false;
}

bool dump_may_see_all(struct dump *dump)
{
    dump->withheld |= dump->options.viewer != NULL;
    return !dump->options.viewer;
}

/* ---- The frame ---- */

void dump_begin(struct dump *dump, struct fs *fs, const struct dump_query *query,
                const struct dump_options *options, FILE *out)
{
    *dump = (struct dump){
        .fs = fs,
        .query = query,
        .options = *options,
        .sheet.out = out,
        .report = {.emit = keep_problem, .context = dump},
    };
    if (dump->options.top.v == 0)
        dump->options.top = FS_ROOT;
    freeze(dump);
    dump->commits_at_start = count_commits(dump);
}

int dump_end(struct dump *dump, int result, struct error *error)
{
    thaw(dump);
    vec_free(&dump->problems);
    vec_free(&dump->subject_path);
    if (result >= 0 && (fflush(dump->sheet.out) != 0 || ferror(dump->sheet.out)))
        result = -EPIPE;
    if (result < 0)
        return error_set(error, result, "the output is incomplete: %s", strerror(-result));
    return dump->report.problems ? DUMP_DAMAGED : 0;
}

static void show_problems(struct dump *dump)
{
    static const struct column columns[] = {{"problem", 0}, {0}};
    struct sheet *sheet = &dump->sheet;
    const char *lines = dump->problems.items;

    sheet_table(sheet, "problems", columns);
    for (size_t at = 0; at < dump->problems.count; at += strlen(lines + at) + 1) {
        sheet_row(sheet);
        sheet_word(sheet, "problem", lines + at);
        sheet_row_end(sheet);
    }
    sheet_table_end(sheet);
    sheet_number(sheet, "problem_count", dump->report.problems);
}

static void show_caveats(struct dump *dump)
{
    struct sheet *sheet = &dump->sheet;
    const char *start = dump->query->format == DUMP_DOT ? "// " : "\nNote: ";

    if (sheet->json || (dump->report.problems && dump->query->format == DUMP_TEXT))
        show_problems(dump);
    if (sheet->json) {
        sheet_flag(sheet, "snapshot", is_snapshot(dump));
        sheet_flag(sheet, "withheld", dump->withheld);
        return;
    }
    const char *lines = dump->problems.items;
    if (dump->query->format == DUMP_DOT)
        for (size_t at = 0; at < dump->problems.count; at += strlen(lines + at) + 1)
            (void)fprintf(sheet->out, "// %s.\n", lines + at);
    if (!is_snapshot(dump))
        (void)fprintf(sheet->out, "%sthe pool changed meanwhile, so rows may disagree.\n", start);
    if (dump->withheld)
        (void)fprintf(sheet->out, "%swhat you have no right to see is left out.\n", start);
}

static bool is_valid(const struct dump_query *query)
{
    return query->view < DUMP_VIEWS && query->format < DUMP_FORMATS && query->reserved == 0 &&
           (query->format != DUMP_DOT || query->view == DUMP_GRAPH) &&
           memchr(query->subject, '\0', sizeof(query->subject)) &&
           (query->view != DUMP_INODE || query->subject[0]);
}

/* All that can be refused is refused here, before a byte is written. */
static int prepare(struct dump *dump, struct error *error)
{
    const struct dump_query *query = dump->query;
    uint64_t size = pool_size(dump->fs->store.pool);

    if (query->view == DUMP_OWNER && dump->options.viewer)
        return error_set(error, -EACCES,
                         "only root and the user who mounted the pool may ask who owns an offset");
    if (query->view == DUMP_OWNER && query->offset >= size)
        return error_set(error, -ERANGE,
                         "offset %" PRIu64 " is outside the pool; give one below %" PRIu64,
                         query->offset, size);
    if (query->view == DUMP_GRAPH && !query->subject[0] && !dump->options.viewer &&
        !dump_is_still(dump))
        return error_set(error, -EINVAL,
                         "the whole graph cannot be read while it changes; name a file, or leave "
                         "out --no-freeze");
    return query->subject[0] ? dump_find_subject(dump, error) : 0;
}

int dump_show(struct fs *fs, const struct dump_query *query, const struct dump_options *options,
              FILE *out, struct error *error)
{
    if (!is_valid(query))
        return error_set(error, -EINVAL,
                         "the request names no known view; use the adapt-dump of adaptfs %s",
                         ADAPT_VERSION);
    struct dump dump;
    dump_begin(&dump, fs, query, options, out);
    int result = prepare(&dump, error);
    if (result < 0)
        return dump_end(&dump, result, NULL);

    sheet_begin(&dump.sheet, out, query->format == DUMP_JSON);
    result = views[query->view].show(&dump);
    if (result >= 0) {
        show_caveats(&dump);
        sheet_end(&dump.sheet);
    }
    return dump_end(&dump, result, error);
}

/* A daemon that wrote to its own mount while that is frozen would wait for ever. */
int dump_scratch_file(void)
{
    const char *folders[] = {getenv("TMPDIR"), "/var/tmp", "/tmp"};
    for (size_t i = 0; i < COUNT_OF(folders); i++) {
        struct statfs where;
        if (!folders[i] || statfs(folders[i], &where) < 0 || where.f_type == FUSE_SUPER_MAGIC)
            continue;
        int fd = open(folders[i], O_TMPFILE | O_RDWR | O_EXCL | O_CLOEXEC, 0600);
        if (fd >= 0)
            return fd;
    }
    int fd = memfd_create("adapt-dump", MFD_CLOEXEC);
    return fd >= 0 ? fd : -errno;
}
