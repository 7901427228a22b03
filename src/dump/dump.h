/*
 * The inspector: views of a file system as text, JSON or DOT, a page of HTML, and a tar archive. It
 * runs on the real engine, in adapt-dump for a pool and in the daemon for a mount.
 *
 * Invariants
 *  I1. It changes nothing. It calls nothing in a live pool that sets an access time, such as
 *      fs_list or fs_readlink: that commit would wait for the dump's own freeze.
 *  I2. Damage ends no view: what cannot be read is named as a problem, and the rest is shown.
 *  I3. Output streams. Memory grows with the depth of the tree, not with the number of files.
 *  I4. A viewer learns no name, attribute or value that the mount would refuse them.
 *
 * Locking: calls run outside transactions, and read through many short ones. So every row is
 * consistent in itself, and a whole view is if nothing commits meanwhile: see `freeze_ms`.
 */
#ifndef ADAPT_DUMP_H
#define ADAPT_DUMP_H

#include <limits.h>
#include <stdio.h>

#include "fs.h"

enum dump_view {
    DUMP_SUMMARY,
    DUMP_TREE,
    DUMP_INODE,
    DUMP_AREAS,
    DUMP_GRAPH,
    DUMP_JOURNAL,
    DUMP_SPACE,
    DUMP_OWNER,
    DUMP_OVERVIEW,
    DUMP_VIEWS
};

enum dump_format {
    DUMP_TEXT,
    DUMP_JSON,
    DUMP_DOT, /* of DUMP_GRAPH only */
    DUMP_FORMATS
};

const char *dump_view_name(enum dump_view view);

/* What is asked for. These bytes are also the request to a daemon, so they are checked as input. */
struct dump_query {
    uint32_t view;      /* enum dump_view */
    uint32_t format;    /* enum dump_format */
    uint32_t no_freeze; /* asks a daemon not to hold writers back */
    uint32_t reserved;
    uint64_t offset;        /* for DUMP_OWNER */
    char subject[PATH_MAX]; /* a path, "@INODE" or "@0xNODE"; empty for none */
};

/* The descriptors that go with a request to a daemon. The reply is a descriptor of the output. */
enum dump_fd {
    DUMP_FD_TOP,   /* the directory that paths start from */
    DUMP_FD_PULSE, /* a socket for dump_pulses; the daemon gives up when its other end closes */
    DUMP_FDS
};

struct dump_pulse {
    uint64_t done, total;
};

#define DUMP_FREEZE_ALWAYS UINT_MAX

/* All zeros shows everything in an idle pool. */
struct dump_options {
    snode_id top;                   /* the directory that paths start from; 0 for the root */
    const struct fs_caller *viewer; /* whose rights apply, below `top` alone; NULL for no limits */
    unsigned freeze_ms;             /* how long commits may be held back */
    /* What recovery replayed when the pool was opened, for DUMP_JOURNAL. */
    const struct journal_record_info *recovered;
    size_t recovered_count;

    void *context;
    /* Called now and then; a negative errno ends the work. `total` may be 0. May be NULL. */
    int (*progress)(void *context, uint64_t done, uint64_t total);
    /* Receives each problem when it is met. May be NULL. */
    void (*problem)(void *context, const char *line);
};

/*
 * Both give 0, DUMP_DAMAGED if they met problems, or a negative errno. They stop soon after a write
 * error, with -EPIPE, and leave it in the stream for the caller to name.
 */
#define DUMP_DAMAGED 1
int dump_show(struct fs *fs, const struct dump_query *query, const struct dump_options *options,
              FILE *out, struct error *error) MUST_CHECK;
/* Archives the whole tree of an idle pool. Sockets cannot be archived: each is a line in the log.
 */
int dump_tar(struct fs *fs, const struct dump_options *options, FILE *out,
             struct error *error) MUST_CHECK;

/* The page is these two parts, with DUMP_OVERVIEW as JSON between them. */
void dump_page_head(FILE *out);
void dump_page_tail(FILE *out);

/* Whether a file that starts with these bytes is a page or an archive that this layer wrote. */
bool dump_is_own_output(const void *start, size_t length);

/* Opens a file with no name, which is on no FUSE mount. Gives its descriptor. */
int dump_scratch_file(void) MUST_CHECK;

#endif
