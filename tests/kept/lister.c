/*
 * usage: kept_lister POOL [FILE...]
 * Prints all that libadapt's public calls reach from the roots, and the tags of the files.
 */
#include <adapt/btree.h>
#include <adapt/kv.h>
#include <ctype.h>
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MUST(call) must(call, #call)
#define SHOWN_MAX 24

static int must(int result, const char *call)
{
    if (result < 0)
        errx(1, "%s: %s", call, adapt_strerror(result));
    return result;
}

/* Short text as it is, and anything else by its size and its FNV-1a hash. */
static void print_bytes(adapt_bytes bytes)
{
    const unsigned char *data = bytes.data;
    uint64_t hash = 0xcbf29ce484222325;
    int is_text = bytes.size <= SHOWN_MAX;
    for (size_t i = 0; i < bytes.size; i++) {
        hash = (hash ^ data[i]) * 0x100000001b3;
        is_text = is_text && isprint(data[i]);
    }
    if (is_text)
        printf(" '%.*s'", (int)bytes.size, bytes.size ? (const char *)data : "");
    else
        printf(" %zu:%016" PRIx64, bytes.size, hash);
}

static void print_entry(const char *root, adapt_bytes key, adapt_bytes value)
{
    printf("%s", root);
    print_bytes(key);
    print_bytes(value);
    putchar('\n');
}

static void list_store(adapt_txn *txn, const char *root)
{
    adapt_kv kv;
    adapt_edges *cursor;
    adapt_bytes key, value;
    MUST(adapt_kv_open(txn, root + strlen(ADAPT_KV_PREFIX), &kv));
    MUST(adapt_kv_cursor(&kv, &cursor));
    while (MUST(adapt_kv_next(txn, cursor, &key, NULL))) {
        MUST(adapt_kv_get(txn, &kv, key, &value));
        print_entry(root, key, value);
    }
    adapt_edges_close(cursor);
}

static void list_tree(adapt_txn *txn, const char *root)
{
    adapt_btree tree;
    adapt_btree_info info;
    adapt_btree_cursor *cursor;
    adapt_bytes key, value;
    size_t size;
    MUST(adapt_btree_open(txn, root + strlen(ADAPT_BTREE_PREFIX), &tree));
    MUST(adapt_btree_stat(txn, &tree, &info));
    MUST(adapt_btree_cursor_open(&tree, NULL, NULL, &cursor));
    while (MUST(adapt_btree_move(txn, cursor, ADAPT_NEXT, &key, &value))) {
        static char found[1 << 16];
        MUST(adapt_btree_get(txn, &tree, key, found, sizeof found, &size));
        if (size != value.size || (size > 0 && memcmp(found, value.data, size) != 0))
            errx(1, "%s: a look-up and the cursor give different values", root);
        print_entry(root, key, value);
    }
    adapt_btree_cursor_close(cursor);
}

static void print_handle(adapt_node node)
{
    printf(" %" PRIx64 ".%" PRIx64, node.id, node.stamp);
}

/* Gives 1 for an s-node. */
static int print_node(adapt_txn *txn, adapt_node node)
{
    adapt_node_info info;
    adapt_snode_info owner;
    adapt_bytes bytes;
    MUST(adapt_snode_stat(txn, node, &owner));
    print_handle(node);
    if (adapt_node_stat(txn, node, &info) == ADAPT_STALE) {
        printf(" s-node %u:%u %o\n", owner.uid, owner.gid, owner.mode);
        return 1;
    }
    MUST(adapt_node_view(txn, node, ADAPT_ANY_TAG, &bytes));
    printf(" tag %u", info.tag);
    print_bytes(bytes);
    putchar('\n');
    return 0;
}

/* Lists the edges of an s-node, and of each of its nodes that they lead to. */
static void list_graph(adapt_txn *txn, const char *name, adapt_node snode)
{
    static const char *const forms[] = {"plain", "numbered", "keyed", "tags", "tagged by"};
    adapt_node found[1024] = {snode};
    size_t count = 1;
    for (size_t next = 0; next < count; next++) {
        adapt_edges *edges;
        adapt_edge edge;
        MUST(adapt_edges_open(found[next], (adapt_type){0}, &edges));
        while (MUST(adapt_edges_next(txn, edges, &edge))) {
            char type[ADAPT_NAME_MAX + 1];
            MUST(adapt_type_name(txn, edge.label.type, type));
            printf("%s", name);
            print_handle(found[next]);
            printf(" %s %s", type, forms[edge.label.form]);
            if (edge.label.form == ADAPT_ENUMERATED)
                printf(" %" PRIu64, edge.label.number);
            if (edge.label.form == ADAPT_KEYED)
                print_bytes(edge.label.key);

            size_t place = 0;
            while (place < count && found[place].id != edge.target.id)
                place++;
            if (print_node(txn, edge.target) || place < count)
                continue;
            if (count == sizeof found / sizeof *found)
                errx(1, "%s has too many nodes", name);
            found[count++] = edge.target;
        }
        adapt_edges_close(edges);
    }
}

static int list_next_root(adapt_txn *txn, adapt_edges *roots)
{
    char name[ADAPT_NAME_MAX + 1] = "";
    adapt_edge root;
    if (!MUST(adapt_edges_next(txn, roots, &root)))
        return 0;
    memcpy(name, root.label.key.data, root.label.key.size);
    printf("%s", name);
    print_node(txn, root.target);
    if (strstr(name, ADAPT_KV_PREFIX) == name)
        list_store(txn, name);
    else if (strstr(name, ADAPT_BTREE_PREFIX) == name)
        list_tree(txn, name);
    else
        list_graph(txn, name, root.target);
    return 1;
}

int main(int argc, char **argv)
{
    adapt_pool *pool;
    adapt_message message;
    adapt_txn *txn;
    adapt_edges *roots;
    if (argc < 2)
        errx(2, "usage: kept_lister POOL [FILE...]");
    if (adapt_open(argv[1], &(adapt_options){.flags = ADAPT_OPEN_READ_ONLY}, &pool, &message) < 0)
        errx(1, "%s", message.text);

    MUST(adapt_begin(pool, ADAPT_READ, &txn));
    MUST(adapt_roots_open(&roots));
    while (list_next_root(txn, roots))
        continue;
    adapt_edges_close(roots);
    MUST(adapt_commit(txn));

    for (int i = 2; i < argc; i++) {
        adapt_node file;
        MUST(adapt_file_find(pool, argv[i], &file));
        MUST(adapt_begin(pool, ADAPT_READ, &txn));
        list_graph(txn, argv[i], file);
        MUST(adapt_commit(txn));
    }
    MUST(adapt_close(pool));
    return 0;
}
