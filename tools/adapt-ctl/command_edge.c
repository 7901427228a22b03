/* adapt-ctl edge */
#include <inttypes.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "library_tool.h"

struct tag {
    char type[ADAPT_NAME_MAX + 1];
    bool is_incoming;
    adapt_node other;
    char *path;
};

struct job {
    const char *source_path, *type_name, *target_path; /* the last two may be NULL */
    bool skip_incoming, skip_outgoing;
    adapt_node source, target;
    struct vec tags;
    adapt_type last_type;
};

static int add(adapt_txn *txn, void *context)
{
    const struct job *job = context;
    adapt_type type;
    TRY(adapt_type_define(txn, job->type_name, &type));
    return adapt_tag_add(txn, job->source, type, job->target);
}

static int note_tag(adapt_txn *txn, struct job *job, const adapt_edge *edge)
{
    bool is_incoming = edge->label.form == ADAPT_TAG_IN;
    if ((is_incoming ? job->skip_incoming : job->skip_outgoing) ||
        (job->target_path && edge->target.id != job->target.id))
        return 0;
    struct tag *tag = vec_append(&job->tags, sizeof(*tag), 1);
    if (!tag)
        return ADAPT_NO_MEMORY;
    /* Tags come by type, and on a mount each call is a round trip. */
    bool is_like_last = job->tags.count > 1 && job->last_type.id == edge->label.type.id;
    *tag = is_like_last ? tag[-1] : (struct tag){0};
    tag->is_incoming = is_incoming;
    tag->other = edge->target;
    job->last_type = edge->label.type;
    return is_like_last ? 0 : adapt_type_name(txn, edge->label.type, tag->type);
}

static int gather(adapt_txn *txn, void *context)
{
    struct job *job = context;
    adapt_type type = {0};
    adapt_edges *edges;
    adapt_edge edge;
    job->tags.count = 0;
    int result = job->type_name ? adapt_type_find(txn, job->type_name, &type) : 0;
    if (result < 0)
        return result == ADAPT_NOT_FOUND ? 0 : result;
    TRY(adapt_edges_open(job->source, type, &edges));
    while (result >= 0 && (result = adapt_edges_next(txn, edges, &edge)) > 0)
        result = note_tag(txn, job, &edge);
    adapt_edges_close(edges);
    return result;
}

static int del(adapt_txn *txn, void *context)
{
    struct job *job = context;
    adapt_type type;
    TRY(adapt_type_find(txn, job->type_name, &type));
    if (job->target_path)
        return adapt_tag_remove(txn, job->source, type, job->target);
    job->skip_incoming = true;
    TRY(gather(txn, job));
    for (size_t i = 0; i < job->tags.count; i++)
        TRY(adapt_tag_remove(txn, job->source, type, ((struct tag *)job->tags.items)[i].other));
    return job->tags.count > 0 ? 0 : ADAPT_NOT_FOUND;
}

static void note_path(void *tags, size_t index, const char *path)
{
    ((struct tag *)tags)[index].path = strdup(path);
}

static int find_paths(adapt_pool *pool, struct vec *tags)
{
    adapt_node *files = calloc(tags->count, sizeof(*files));
    if (!files)
        return ADAPT_NO_MEMORY;
    for (size_t i = 0; i < tags->count; i++)
        files[i] = ((struct tag *)tags->items)[i].other;
    int result = adapt_file_paths(pool, files, tags->count, note_path, tags->items);
    free(files);
    return result;
}

static int compare_tags(const void *left, const void *right)
{
    const struct tag *a = left;
    const struct tag *b = right;
    int order = a->is_incoming - b->is_incoming;
    order = order ? order : strcmp(a->type, b->type);
    return order ? order : strcmp(a->path ? a->path : "", b->path ? b->path : "");
}

static int format_tag(struct vec *text, const struct tag *tag)
{
    char nameless[32];
    (void)snprintf(nameless, sizeof(nameless), "node:%#" PRIx64, tag->other.id);
    TRY(tool_append_text(text, adapt_text(tag->is_incoming ? "<-" : "->"), '\t'));
    TRY(tool_append_text(text, adapt_text(tag->type), '\t'));
    return tool_append_text(text, adapt_text(tag->path ? tag->path : nameless), '\n');
}

static int print_tags(adapt_pool *pool, struct job *job, struct error *error)
{
    struct tag *tags = job->tags.items;
    struct vec text = {0};
    int result = find_paths(pool, &job->tags);
    qsort(tags, job->tags.count, sizeof(*tags), compare_tags);
    for (size_t i = 0; i < job->tags.count; i++) {
        result = result < 0 ? result : format_tag(&text, &tags[i]);
        free(tags[i].path);
    }
    result = result < 0 ? error_set(error, result, "cannot find the paths of the tagged files: %s",
                                    adapt_strerror(result))
                        : tool_print(&text, error);
    vec_free(&text);
    return result;
}

/* ---- The command line ---- */

static const struct verb {
    const char *name;
    const char *doing;
    int operands_min;
    unsigned flags;
    adapt_body *body;
} verbs[] = {
    {"add", "add a tag to", 3, ADAPT_WRITE, add},
    {"del", "delete a tag of", 2, ADAPT_WRITE, del},
    {"list", "list the tags of", 1, ADAPT_READ, gather},
};

static int open_mount_of(const char *path, adapt_pool **pool, struct error *error)
{
    struct stat status;
    char *real = realpath(path, NULL);
    if (!real || stat(real, &status) < 0) {
        int cause = errno;
        free(real);
        return error_set(error, -cause, "cannot find '%s': %s; give a file on an adaptfs mount",
                         ESCAPED(path), strerror(cause));
    }
    int result = tool_open(S_ISDIR(status.st_mode) ? real : dirname(real), 0, pool, error);
    free(real);
    return result;
}

static int find_file(adapt_pool *pool, const char *path, adapt_node *file, struct error *error)
{
    int result = adapt_file_find(pool, path, file);
    if (result == ADAPT_FOREIGN)
        return error_set(error, result, "'%s' is in another file system; a tag stays in one pool",
                         ESCAPED(path));
    if (result < 0)
        return error_set(error, result, "cannot find '%s': %s", ESCAPED(path), strerror(-result));
    return 0;
}

static int perform(const struct verb *verb, adapt_pool *pool, struct job *job, struct error *error)
{
    TRY(find_file(pool, job->source_path, &job->source, error));
    if (job->target_path)
        TRY(find_file(pool, job->target_path, &job->target, error));
    int result = adapt_run(pool, verb->flags, verb->body, job);
    if (result == ADAPT_EXISTS || result == ADAPT_NOT_FOUND)
        return error_set(
            error, result, "'%s' has %s tag of type '%s'%s%s%s; 'edge list' shows its tags",
            ESCAPED(job->source_path), result == ADAPT_EXISTS ? "already a" : "no",
            ESCAPED(job->type_name), job->target_path ? " to '" : "",
            job->target_path ? ESCAPED(job->target_path) : "", job->target_path ? "'" : "");
    if (result < 0)
        return error_set(error, result, "cannot %s '%s': %s", verb->doing,
                         ESCAPED(job->source_path), adapt_strerror(result));
    return verb->body == gather && job->tags.count > 0 ? print_tags(pool, job, error) : 0;
}

static int run(int argc, char **argv, struct error *error)
{
    static const char *const options[] = {"--out", "--in", NULL};
    const struct verb *verb = verbs;
    while (verb < verbs + COUNT_OF(verbs) && !tool_has_verb(argc, argv, verb->name))
        verb++;
    if (verb == verbs + COUNT_OF(verbs))
        return tool_unknown_verb(argc, argv, error);
    struct tool_line line = {.options = verb->body == gather ? options : options + 2,
                             .min = verb->operands_min,
                             .max = 3};
    TRY(tool_parse(argc, argv, &line, error));

    struct job job = {.source_path = line.operands[0],
                      .type_name = line.count > 1 ? line.operands[1] : NULL,
                      .target_path = line.count > 2 ? line.operands[2] : NULL,
                      .skip_incoming = line.given[0] && !line.given[1],
                      .skip_outgoing = line.given[1] && !line.given[0]};
    if (job.type_name && (!job.type_name[0] || strlen(job.type_name) > ADAPT_NAME_MAX))
        return error_set(error, -EINVAL, "a type's name has 1 to %d bytes; choose another",
                         ADAPT_NAME_MAX);
    adapt_pool *pool = NULL;
    TRY(open_mount_of(job.source_path, &pool, error));
    int result = perform(verb, pool, &job, error);
    vec_free(&job.tags);
    return tool_close(pool, result, error);
}

const struct command command_edge = {
    .name = "edge",
    .usage = "add|del|list [OPTION...] SOURCE_FILE [TYPE [DEST_FILE]]",
    .help = "  Works on tags: typed edges between the files of a mount, which follow them through\n"
            "  renames and go when either goes.\n"
            "    add SOURCE_FILE TYPE DEST_FILE\n"
            "    del SOURCE_FILE TYPE [DEST_FILE]    without DEST_FILE, all of that type\n"
            "    list FILE [TYPE [OTHER_FILE]]       a line for each: -> or <-, the type and the\n"
            "                                        other end, with tabs between; --out or --in\n"
            "                                        lists one direction\n",
    .run = run,
};
