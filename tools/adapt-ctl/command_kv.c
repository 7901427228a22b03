/* adapt-ctl kv */
#include <adapt/kv.h>
#include <ctype.h>
#include <grp.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "control.h"
#include "library_tool.h"

#define STORE_MODE 0600
#define LISTING_BYTES_MAX MIB

struct job {
    const char *store; /* NULL to list the stores */
    adapt_bytes key, value;
    bool with_values;
    uint32_t mode, uid, gid;

    bool store_exists;
    struct vec output;             /* characters */
    adapt_label printed, gathered; /* how far a listing has got */
};

static int open_store(adapt_txn *txn, struct job *job, adapt_kv *kv)
{
    int result = adapt_kv_open(txn, job->store, kv);
    job->store_exists = result != ADAPT_NOT_FOUND;
    job->output.count = 0;
    return result;
}

static int put(adapt_txn *txn, void *context)
{
    struct job *job = context;
    adapt_kv kv;
    int result = open_store(txn, job, &kv);
    TRY(result == ADAPT_NOT_FOUND ? adapt_kv_create(txn, job->store, STORE_MODE, &kv) : result);
    return adapt_kv_put(txn, &kv, job->key, job->value);
}

static int get(adapt_txn *txn, void *context)
{
    struct job *job = context;
    adapt_kv kv;
    adapt_bytes value;
    TRY(open_store(txn, job, &kv));
    TRY(adapt_kv_get(txn, &kv, job->key, &value));
    if (isatty(STDOUT_FILENO))
        return tool_append_text(&job->output, value, '\n');
    return value.size ? control_sink_vec(&job->output, value.data, value.size) : 0;
}

static int del(adapt_txn *txn, void *context)
{
    adapt_kv kv;
    TRY(open_store(txn, context, &kv));
    return adapt_kv_delete(txn, &kv, ((struct job *)context)->key);
}

static int drop(adapt_txn *txn, void *context)
{
    return adapt_kv_drop(txn, ((struct job *)context)->store);
}

/* Not through adapt_kv_open, which an owner who has taken away their own `r` cannot use. */
static int find_snode(adapt_txn *txn, const struct job *job, adapt_node *snode)
{
    char root[sizeof(ADAPT_KV_PREFIX) + ADAPT_KV_NAME_MAX];
    (void)snprintf(root, sizeof(root), ADAPT_KV_PREFIX "%s", job->store);
    return adapt_root_get(txn, root, snode);
}

static int change_mode(adapt_txn *txn, void *context)
{
    adapt_node snode;
    TRY(find_snode(txn, context, &snode));
    return adapt_snode_chmod(txn, snode, ((struct job *)context)->mode);
}

static int change_owner(adapt_txn *txn, void *context)
{
    const struct job *job = context;
    adapt_node snode;
    TRY(find_snode(txn, job, &snode));
    return adapt_snode_chown(txn, snode, job->uid, job->gid);
}

static bool starts_with(adapt_bytes bytes, adapt_bytes prefix)
{
    return bytes.size >= prefix.size &&
           (prefix.size == 0 || memcmp(bytes.data, prefix.data, prefix.size) == 0);
}

static int list_one(adapt_txn *txn, struct job *job, const adapt_edge *edge)
{
    adapt_bytes key = edge->label.key;
    adapt_bytes prefix = job->store ? job->key : adapt_text(ADAPT_KV_PREFIX);
    if (!starts_with(key, prefix))
        return 0;
    if (!job->store)
        key = adapt_bytes_of((const char *)key.data + prefix.size, key.size - prefix.size);
    if (!job->store || !job->with_values)
        return tool_append_text(&job->output, key, '\n');
    adapt_bytes value;
    TRY(adapt_node_view(txn, edge->target, ADAPT_ANY_TAG, &value));
    TRY(tool_append_text(&job->output, key, '\t'));
    return tool_append_text(&job->output, value, '\n');
}

/* Returns 1 if there may be more. */
static int list(adapt_txn *txn, void *context)
{
    struct job *job = context;
    adapt_kv kv;
    adapt_edges *edges;
    job->output.count = 0;
    TRY(job->store ? open_store(txn, job, &kv) : 0);
    TRY(job->store ? adapt_kv_cursor(&kv, &edges) : adapt_roots_open(&edges));
    adapt_edges_seek(edges, &job->printed);
    int more = 1;
    for (unsigned i = 0; i < TOOL_BATCH && more > 0 && job->output.count < LISTING_BYTES_MAX; i++) {
        adapt_edge edge;
        more = adapt_edges_next(txn, edges, &edge);
        int result = more > 0 ? list_one(txn, job, &edge) : more;
        job->gathered = more > 0 ? edge.label : job->gathered;
        more = result < 0 ? result : more;
    }
    adapt_edges_close(edges);
    return more;
}

/* ---- The command line ---- */

static const struct verb {
    const char *name;
    const char *doing;
    int operands_min, operands_max; /* after the pool */
    unsigned flags;
    adapt_body *body;
} verbs[] = {
    {"put", "write to", 2, 3, ADAPT_WRITE, put},
    {"get", "read", 2, 2, ADAPT_READ, get},
    {"del", "delete from", 2, 2, ADAPT_WRITE, del},
    {"list", "list", 0, 2, ADAPT_READ, list},
    {"drop", "drop", 1, 1, ADAPT_WRITE, drop},
    {"chmod", "change the mode of", 2, 2, ADAPT_WRITE, change_mode},
    {"chown", "change the owner of", 2, 2, ADAPT_WRITE, change_owner},
};

/* Undoes text_escape, in place. */
static int unescape(char *text, adapt_bytes *bytes, struct error *error)
{
    char *out = text;
    for (const char *in = text; *in; in++) {
        if (*in != '\\' || *++in == '\\') {
            *out++ = *in;
        } else if (*in == 'x' && isxdigit((unsigned char)in[1]) && isxdigit((unsigned char)in[2])) {
            *out++ = (char)strtoul((char[]){in[1], in[2], '\0'}, NULL, 16);
            in += 2;
        } else {
            return error_set(error, COMMAND_MISUSED,
                             "with --escaped, a backslash must start \\\\ or \\xNN");
        }
    }
    *bytes = adapt_bytes_of(text, (size_t)(out - text));
    return 0;
}

static int parse_bytes(char *text, bool escaped, adapt_bytes *bytes, struct error *error)
{
    *bytes = adapt_text(text);
    return text && escaped ? unescape(text, bytes, error) : 0;
}

static bool parse_number(const char *text, int base, unsigned long max, uint32_t *number)
{
    char *end;
    unsigned long value = strtoul(text, &end, base);
    *number = (uint32_t)value;
    return isdigit((unsigned char)text[0]) && *end == '\0' && value <= max;
}

static int parse_owner(char *text, struct job *job, struct error *error)
{
    char *group_name = strchr(text, ':');
    if (group_name)
        *group_name++ = '\0';
    const struct passwd *user = getpwnam(text);
    job->uid = user ? user->pw_uid : UINT32_MAX;
    if (!user && text[0] && !parse_number(text, 10, UINT32_MAX - 1, &job->uid))
        return error_set(error, -EINVAL, "there is no user '%s'; give a name or a number",
                         ESCAPED(text));
    const struct group *group = group_name ? getgrnam(group_name) : NULL;
    job->gid = group ? group->gr_gid : UINT32_MAX;
    if (group_name && !group && !parse_number(group_name, 10, UINT32_MAX - 1, &job->gid))
        return error_set(error, -EINVAL, "there is no group '%s'; give a name or a number",
                         ESCAPED(group_name));
    return 0;
}

static int read_input(struct vec *input, struct error *error)
{
    for (;;) {
        if (vec_reserve(input, 1, 64 * KIB) < 0)
            return error_set(error, -ENOMEM, "not enough memory for the value");
        ssize_t count = read(STDIN_FILENO, (char *)input->items + input->count, 64 * KIB);
        if (count < 0 && errno != EINTR)
            return error_set(error, -errno, "cannot read the value: %s", strerror(errno));
        if (count == 0)
            return 0;
        input->count += (size_t)MAX(count, 0);
        if (input->count > ADAPT_KV_VALUE_MAX)
            return error_set(error, ADAPT_TOO_BIG, "the value is over the limit of %s; split it",
                             SIZE_TEXT(ADAPT_KV_VALUE_MAX));
    }
}

/* `words` ends with NULL. */
static int parse_operands(const struct verb *verb, char **words, bool escaped, struct job *job,
                          struct error *error)
{
    job->store = words[0];
    if (job->store && (!job->store[0] || strlen(job->store) > ADAPT_KV_NAME_MAX))
        return error_set(error, -EINVAL, "a store's name has 1 to %d bytes; choose another",
                         ADAPT_KV_NAME_MAX);
    if (!words[0] || !words[1])
        return 0;
    if (verb->body == change_owner)
        return parse_owner(words[1], job, error);
    if (verb->body == change_mode)
        return parse_number(words[1], 8, 0777, &job->mode)
                   ? 0
                   : error_set(error, -EINVAL, "'%s' is not a mode; give one in octal, as 640",
                               ESCAPED(words[1]));
    TRY(parse_bytes(words[1], escaped, &job->key, error));
    if (job->key.size > ADAPT_KEY_MAX)
        return error_set(error, ADAPT_KEY_TOO_LONG,
                         "the key has %zu bytes, over the limit of %d; use a shorter one",
                         job->key.size, ADAPT_KEY_MAX);
    return parse_bytes(words[2], escaped, &job->value, error);
}

static int explain(const struct verb *verb, const struct job *job, int result, struct error *error)
{
    char key[512];
    const char *store = job->store ? job->store : "";
    if (result == ADAPT_NOT_FOUND && job->store_exists)
        return error_set(error, result, "store '%s' has no key '%s'; 'kv list' shows its keys",
                         ESCAPED(store),
                         text_escape(key, sizeof(key), job->key.data, job->key.size));
    if (result == ADAPT_NOT_FOUND)
        return error_set(error, result, "there is no store '%s'; 'kv put' makes one",
                         ESCAPED(store));
    if (result == ADAPT_DENIED && verb->body == put && !job->store_exists)
        return error_set(error, result,
                         "cannot make store '%s': permission denied, as you may not write to the "
                         "mount's top directory; ask its owner to make the store and chown it",
                         ESCAPED(store));
    return error_set(error, result, "cannot %s store '%s': %s", verb->doing, ESCAPED(store),
                     adapt_strerror(result));
}

static int perform(const struct verb *verb, const char *path, struct job *job, struct error *error)
{
    adapt_pool *pool;
    TRY(tool_open(path, verb->flags == ADAPT_READ ? ADAPT_OPEN_READ_ONLY : 0, &pool, error));
    int result;
    do {
        int more = adapt_run(pool, verb->flags, verb->body, job);
        result = more < 0 ? explain(verb, job, more, error) : tool_print(&job->output, error);
        result = result < 0 ? result : more;
        job->printed = job->gathered;
    } while (result > 0);
    return tool_close(pool, result, error);
}

static int run(int argc, char **argv, struct error *error)
{
    static const char *const options[] = {"--escaped", "--values", NULL};
    const struct verb *verb = verbs;
    while (verb < verbs + COUNT_OF(verbs) && !tool_has_verb(argc, argv, verb->name))
        verb++;
    if (verb == verbs + COUNT_OF(verbs))
        return tool_unknown_verb(argc, argv, error);
    struct tool_line line = {
        .options = options, .min = verb->operands_min + 1, .max = verb->operands_max + 1};
    TRY(tool_parse(argc, argv, &line, error));

    struct job job = {.with_values = line.given[1]};
    struct vec input = {0};
    int result = parse_operands(verb, line.operands + 1, line.given[0], &job, error);
    if (result == 0 && verb->body == put && !job.value.data) {
        result = read_input(&input, error);
        job.value = adapt_bytes_of(input.items, input.count);
    }
    if (result == 0)
        result = perform(verb, line.operands[0], &job, error);
    vec_free(&input);
    vec_free(&job.output);
    return result;
}

const struct command command_kv = {
    .name = "kv",
    .usage = "put|get|del|list|drop|chmod|chown [OPTION...] POOL|MOUNTPOINT STORE [KEY [VALUE]]",
    .help =
        "  Works on a key-value store of a pool, mounted or not.\n"
        "    put STORE KEY [VALUE]    makes the store if need be; without VALUE, reads it from\n"
        "                             standard input\n"
        "    get STORE KEY            writes exactly the value; on a terminal, as a line of text\n"
        "    del STORE KEY\n"
        "    list [STORE [PREFIX]]    the stores, or a store's keys in no order; --values adds\n"
        "                             a tab and the value\n"
        "    drop STORE               deletes the store and all that it holds\n"
        "    chmod STORE MODE         in octal; a new store has 600\n"
        "    chown STORE USER[:GROUP]\n"
        "  Listings show a backslash as \\\\ and an unprintable byte as \\xNN. With --escaped, "
        "KEY\n"
        "  and VALUE are read in that form.\n",
    .run = run,
};
