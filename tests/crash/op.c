#include "op.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>

#include "pool_format.h"

void op_bytes(uint64_t stamp, uint64_t position, void *out, size_t size)
{
    uint64_t salt = hash_mix(stamp);
    for (size_t done = 0; done < size;) {
        uint64_t at = position + done;
        uint64_t word = hash_mix(salt + at / 8) | 0x0101010101010101U;
        size_t count = MIN(8 - at % 8, size - done);
        if (count == 8)
            memcpy((char *)out + done, &word, 8);
        else
            memcpy((char *)out + done, (char *)&word + at % 8, count);
        done += count;
    }
}

void op_target(uint64_t stamp, size_t length, char *out)
{
    op_bytes(stamp, 0, out, length);
    out[length] = '\0';
}

bool op_part(const struct op *op, unsigned nth, struct op *part)
{
    *part = *op;
    if (op->kind == OP_FALLOCATE) {
        part->flags |= FALLOC_FL_KEEP_SIZE;
        return nth == 0 && part->flags != op->flags;
    }
    if (op->kind != OP_COPY)
        return false;
    part->size = 0;
    for (unsigned i = 0; i <= nth; i++)
        part->size += POOL_PAGE - MAX((op->offset + part->size) % POOL_PAGE,
                                      (op->to_offset + part->size) % POOL_PAGE);
    return part->size < op->size;
}

void op_describe(const struct op *op, char *text, size_t capacity)
{
    static const char *const names[] = {
        [OP_MAKE] = "make",
        [OP_LINK] = "link",
        [OP_REMOVE] = "remove",
        [OP_RENAME] = "rename",
        [OP_WRITE] = "write",
        [OP_APPEND] = "append",
        [OP_TRUNCATE] = "truncate",
        [OP_FALLOCATE] = "fallocate",
        [OP_COPY] = "copy",
        [OP_CHMOD] = "chmod",
        [OP_CHOWN] = "chown",
        [OP_CHATTR] = "chattr",
        [OP_TOUCH] = "touch",
        [OP_SET_XATTR] = "setxattr",
        [OP_REMOVE_XATTR] = "removexattr",
        [OP_TMPFILE] = "tmpfile",
        [OP_OPEN] = "open",
        [OP_CLOSE] = "close",
        [OP_SYNC] = "sync",
        [OP_CHECKPOINT] = "checkpoint",
        [OP_SETTLE] = "settle",
        [OP_GROW] = "grow",
        [OP_CALL] = "call",
        [OP_REMOUNT] = "remount",
        [OP_KILL] = "kill",
    };
    char numbers[80] = "";
    if (op->offset || op->size || op->flags)
        snprintf(numbers, sizeof(numbers), " %llu+%llu %#o", (unsigned long long)op->offset,
                 (unsigned long long)op->size, op->flags);
    size_t used = strlen(text);
    snprintf(text + used, capacity - used, "%s(%.24s%s%.24s%s) ", names[op->kind],
             op->path ? op->path : "", op->to ? " " : "", op->to ? op->to : "", numbers);
}

size_t op_count(const struct op *ops)
{
    size_t count = 0;
    while (ops && ops[count].kind != OP_END)
        count++;
    return count;
}
