/*
 * A persistent linked list: pushes its arguments, then prints the list.
 *
 *     linked_list POOL|MOUNTPOINT [WORD...]
 */
#include <adapt/adapt.h>
#include <stdio.h>
#include <string.h>

#define TAG_WORD 1

#define CHECK(call)                                                                                \
    do {                                                                                           \
        int error_ = (call);                                                                       \
        if (error_ < 0)                                                                            \
            return error_;                                                                         \
    } while (0)

/* The list's head is an s-node under a root. An edge of type "next" leads on from each item. */
static int open_list(adapt_txn *txn, adapt_node *head, adapt_type *next)
{
    CHECK(adapt_type_define(txn, "next", next));
    int result = adapt_root_get(txn, "words", head);
    if (result != ADAPT_NOT_FOUND)
        return result;
    CHECK(adapt_snode_create(txn, 0600, head));
    return adapt_root_create(txn, "words", *head);
}

/* All of the words are pushed or, whatever happens, none. */
static int push_words(adapt_txn *txn, void *words)
{
    adapt_node head;
    adapt_type next;
    CHECK(open_list(txn, &head, &next));
    for (char **word = words; *word; word++) {
        adapt_node item;
        adapt_node first;
        CHECK(adapt_node_create(txn, head, TAG_WORD, *word, strlen(*word), &item));
        int result = adapt_edge_follow(txn, head, adapt_plain(next), &first);
        if (result != ADAPT_NOT_FOUND)
            CHECK(result < 0 ? result : adapt_edge_create(txn, item, adapt_plain(next), first));
        CHECK(adapt_edge_set(txn, head, adapt_plain(next), item));
    }
    return 0;
}

/* Printing cannot be undone, so this is not a body for adapt_run, which may run it twice. */
static int print_words(adapt_txn *txn)
{
    adapt_node item;
    adapt_type next;
    CHECK(open_list(txn, &item, &next));
    int result;
    while ((result = adapt_edge_follow(txn, item, adapt_plain(next), &item)) == 0) {
        adapt_bytes word;
        CHECK(adapt_node_view(txn, item, TAG_WORD, &word));
        printf("%.*s\n", (int)word.size, (const char *)word.data);
    }
    return result == ADAPT_NOT_FOUND ? 0 : result;
}

static int push_and_print(adapt_pool *pool, char **words)
{
    adapt_txn *txn;
    CHECK(adapt_run(pool, ADAPT_WRITE, push_words, words));
    CHECK(adapt_begin(pool, ADAPT_READ, &txn));
    int result = print_words(txn);
    adapt_abort(txn);
    return result;
}

int main(int argc, char **argv)
{
    adapt_options options = {.flags = ADAPT_OPEN_CREATE | ADAPT_OPEN_DURABLE, .size = 32 << 20};
    adapt_message message = {"usage: linked_list POOL|MOUNTPOINT [WORD...]"};
    adapt_pool *pool;
    if (argc < 2 || adapt_open(argv[1], &options, &pool, &message) < 0) {
        fprintf(stderr, "%s\n", message.text);
        return 1;
    }
    int result = push_and_print(pool, argv + 2);
    if (result < 0)
        fprintf(stderr, "linked_list: %s\n", adapt_strerror(result));
    return adapt_close(pool) < 0 || result < 0;
}
