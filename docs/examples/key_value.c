/*
 * A key-value store: counts how often it has been given a word.
 *
 *     key_value POOL|MOUNTPOINT WORD
 */
#include <adapt/kv.h>
#include <stdio.h>
#include <string.h>

/* Several processes may do this at once on a mount, and no count is lost. */
static int count_word(adapt_txn *txn, void *word)
{
    adapt_kv kv;
    adapt_bytes value;
    int count = 0;
    int result = adapt_kv_create(txn, "counts", 0600, &kv);
    if (result == 0)
        result = adapt_kv_get(txn, &kv, adapt_text(word), &value);
    if (result == 0 && value.size == sizeof(count))
        memcpy(&count, value.data, sizeof(count));
    else if (result != ADAPT_NOT_FOUND)
        return result < 0 ? result : ADAPT_INVALID;
    count++;
    result = adapt_kv_put(txn, &kv, adapt_text(word), adapt_bytes_of(&count, sizeof(count)));
    return result < 0 ? result : count;
}

int main(int argc, char **argv)
{
    adapt_options options = {.flags = ADAPT_OPEN_CREATE | ADAPT_OPEN_DURABLE, .size = 32 << 20};
    adapt_message message = {"usage: key_value POOL|MOUNTPOINT WORD"};
    adapt_pool *pool;
    if (argc != 3 || adapt_open(argv[1], &options, &pool, &message) < 0) {
        fprintf(stderr, "%s\n", message.text);
        return 1;
    }
    int count = adapt_run(pool, ADAPT_WRITE, count_word, argv[2]);
    if (count < 0)
        fprintf(stderr, "key_value: %s\n", adapt_strerror(count));
    else
        printf("%d\n", count);
    return adapt_close(pool) < 0 || count < 0;
}
