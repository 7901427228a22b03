/* What the inspector's files share. */
#ifndef ADAPT_DUMP_PRIVATE_H
#define ADAPT_DUMP_PRIVATE_H

#include <inttypes.h>

#include "dump.h"
#include "dump_sheet.h"

struct dump {
    struct fs *fs;
    struct dump_options options;
    const struct dump_query *query; /* NULL for an archive */
    struct sheet sheet;

    node_id subject;         /* 0 if the query has none */
    struct vec subject_path; /* empty if it was named by number */

    struct report report;
    struct vec problems; /* the first lines, each ending with a NUL */
    bool withheld;       /* something was left out for lack of rights */

    bool frozen;
    uint64_t thaw_at_ns;
    uint64_t commits_at_start;
    uint64_t steps, done, total;
};

#define DUMP_READ(dump, tx, body) TX_READ((dump)->fs->store.journal, tx, body)

/* ---- run.c ---- */

void dump_begin(struct dump *dump, struct fs *fs, const struct dump_query *query,
                const struct dump_options *options, FILE *out);
/* Turns a view's result into that of dump_show. */
int dump_end(struct dump *dump, int result, struct error *error) MUST_CHECK;

/* Every long loop calls one of these, and passes its error up. The outermost says how far it is. */
int dump_step(struct dump *dump) MUST_CHECK;
int dump_progress(struct dump *dump, uint64_t done, uint64_t total) MUST_CHECK;

/* Whether nothing can commit for as long as the dump lasts. */
bool dump_is_still(const struct dump *dump);

/*
 * True if `result` is not an error. Otherwise records that the thing named cannot be read, unless
 * it has only just vanished from a pool that is changing.
 */
bool dump_readable(struct dump *dump, int result, const char *format, ...) PRINTF_LIKE(3, 4);

/* Whether the viewer has R_OK or X_OK, or needs no rights. A refusal sets `withheld`. */
bool dump_may(struct dump *dump, snode_id inode, int want);
bool dump_may_see_all(struct dump *dump);

/* ---- paths.c. A path is a vec of bytes, followed by a NUL that its count leaves out. ---- */

int path_append(struct vec *path, const char *name, size_t length) MUST_CHECK;
void path_cut(struct vec *path, size_t length);
/* The end of a path, escaped for a message. */
char *path_text(char out[static 512], const struct vec *path);
#define PATH_TEXT(path) path_text((char[512]){0}, (path))

/* -EACCES if the viewer could not find it by listing, and -EXDEV if it is outside the top. */
int dump_directory_path(struct dump *dump, snode_id directory, struct vec *path) MUST_CHECK;
int dump_find_subject(struct dump *dump, struct error *error) MUST_CHECK;

/* ---- walk.c ---- */

struct walk_entry {
    const struct vec *path;
    struct name name;
    size_t depth;
    snode_id parent; /* 0 where a walk starts */
    snode_id inode;
    const struct fs_attr *attr; /* NULL for a directory whose attributes are damaged */
    bool is_directory;
};

struct walker {
    void *context;
    /* Gives 0 to go on; anything else ends the walk, which returns it. */
    int (*enter)(void *context, const struct walk_entry *entry);
    /* Follows each directory's entries, without its attributes. May be NULL. */
    int (*leave)(void *context, const struct walk_entry *entry);
    /* After damage, goes on to the inodes that no path reached, as /lost+found/#NUMBER. */
    bool rescue;
};

/* Depth first. `path` is that of `start`, and is left as it was found. */
int dump_walk(struct dump *dump, snode_id start, struct vec *path,
              const struct walker *walker) MUST_CHECK;
int dump_walk_all(struct dump *dump, const struct walker *walker) MUST_CHECK;

/* ---- iterate.c. A visitor's result other than 0 ends the iteration, which returns it. ---- */

/* 0 if the count is damaged. */
uint64_t dump_count_snodes(struct dump *dump);

/* Damaged s-nodes are skipped, and are problems if `report_damage`. */
typedef int snode_visitor(void *context, const struct snode *snode);
int dump_each_snode(struct dump *dump, snode_visitor *visit, void *context,
                    bool report_damage) MUST_CHECK;

/* The edges from `source` that the viewer may see. Visits run outside transactions. */
int dump_each_edge(struct dump *dump, node_id source, edge_visitor *visit,
                   void *context) MUST_CHECK;

/* A file's allocated runs, in order. Sets `*damaged` if some may be missing. */
typedef int run_visitor(void *context, const struct data_run *run);
int dump_each_run(struct dump *dump, snode_id file, run_visitor *visit, void *context,
                  bool *damaged) MUST_CHECK;

typedef int xattr_visitor(void *context, const char *name, const void *value, size_t size);
int dump_each_xattr(struct dump *dump, snode_id inode, xattr_visitor *visit,
                    void *context) MUST_CHECK;

/* ---- The views, and the parts that several have ---- */

int view_summary(struct dump *dump);
int view_tree(struct dump *dump);
int view_inode(struct dump *dump);
int view_areas(struct dump *dump);
int view_graph(struct dump *dump);
int view_journal(struct dump *dump);
int view_space(struct dump *dump);
int view_owner(struct dump *dump);
int view_overview(struct dump *dump);

const char *file_type_name(uint32_t mode);
/* The file type of an inode, or else "application" or "system". */
const char *snode_type_name(const struct snode_head *head);
const char *space_class_name(enum space_kind kind);
const char *flags_text(char out[static 64], uint32_t flags);
const char *todo_text(char out[static 64], unsigned reasons);

/* An ID as a query's subject spells it. */
char *id_text(char out[static 24], node_id id);
#define ID_TEXT(id) id_text((char[24]){0}, (id))

/* Writes a table of the edges from `source`. */
int show_edges(struct dump *dump, node_id source) MUST_CHECK;

#endif
