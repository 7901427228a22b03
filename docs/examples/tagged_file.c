/*
 * A tagged file: attaches a note to a file, if one is given, and prints the file's notes. They
 * follow the file through renames, and go when it goes.
 *
 *     tagged_file MOUNTPOINT FILE [NOTE]
 */
#include <adapt/adapt.h>
#include <stdio.h>
#include <string.h>

#define TAG_NOTE 1

struct note {
    adapt_node file;
    const char *text;
};

static int attach_note(adapt_txn *txn, void *context)
{
    const struct note *note = context;
    adapt_type type;
    adapt_node node;
    int result = adapt_type_define(txn, "note", &type);
    if (result < 0)
        return result;
    result = adapt_node_create(txn, note->file, TAG_NOTE, note->text, strlen(note->text), &node);
    return result < 0 ? result : adapt_tag_add(txn, note->file, type, node);
}

static int print_notes(adapt_txn *txn, adapt_node file)
{
    adapt_type type;
    adapt_edges *tags = NULL;
    adapt_edge tag;
    adapt_bytes text;
    int result = adapt_type_find(txn, "note", &type);
    if (result == 0)
        result = adapt_edges_open(file, type, &tags);
    while (result == 0 && (result = adapt_edges_next(txn, tags, &tag)) > 0) {
        result = adapt_node_view(txn, tag.target, TAG_NOTE, &text);
        if (result == 0)
            printf("%.*s\n", (int)text.size, (const char *)text.data);
    }
    adapt_edges_close(tags);
    return result == ADAPT_NOT_FOUND ? 0 : result;
}

int main(int argc, char **argv)
{
    adapt_message message = {"usage: tagged_file MOUNTPOINT FILE [NOTE]"};
    adapt_pool *pool;
    if (argc < 3 || adapt_open(argv[1], NULL, &pool, &message) < 0) {
        fprintf(stderr, "%s\n", message.text);
        return 1;
    }
    struct note note = {.text = argv[3]};
    adapt_txn *txn;
    int result = adapt_file_find(pool, argv[2], &note.file);
    if (result == 0 && note.text)
        result = adapt_run(pool, ADAPT_WRITE, attach_note, &note);
    if (result == 0 && (result = adapt_begin(pool, ADAPT_READ, &txn)) == 0) {
        result = print_notes(txn, note.file);
        adapt_abort(txn);
    }
    if (result < 0)
        fprintf(stderr, "tagged_file: %s\n", adapt_strerror(result));
    return adapt_close(pool) < 0 || result < 0;
}
