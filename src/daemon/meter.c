/* Request counters and latency histograms. */
#include "meter.h"

#define FIRST_BUCKET_BITS 8

/* By number, since older kernel headers lack the newer names. */
static const char *const opcode_names[METER_OPCODES] = {
    [0] = "other",         [1] = "lookup",
    [2] = "forget",        [3] = "getattr",
    [4] = "setattr",       [5] = "readlink",
    [6] = "symlink",       [8] = "mknod",
    [9] = "mkdir",         [10] = "unlink",
    [11] = "rmdir",        [12] = "rename",
    [13] = "link",         [14] = "open",
    [15] = "read",         [16] = "write",
    [17] = "statfs",       [18] = "release",
    [20] = "fsync",        [21] = "setxattr",
    [22] = "getxattr",     [23] = "listxattr",
    [24] = "removexattr",  [25] = "flush",
    [26] = "init",         [27] = "opendir",
    [28] = "readdir",      [29] = "releasedir",
    [30] = "fsyncdir",     [31] = "getlk",
    [32] = "setlk",        [33] = "setlkw",
    [34] = "access",       [35] = "create",
    [36] = "interrupt",    [37] = "bmap",
    [38] = "destroy",      [39] = "ioctl",
    [40] = "poll",         [41] = "notify_reply",
    [42] = "batch_forget", [43] = "fallocate",
    [44] = "readdirplus",  [45] = "rename2",
    [46] = "lseek",        [47] = "copy_file_range",
    [48] = "setupmapping", [49] = "removemapping",
    [50] = "syncfs",       [51] = "tmpfile",
    [52] = "statx"};

const char *meter_opcode_name(unsigned opcode)
{
    return opcode < METER_OPCODES ? opcode_names[opcode] : NULL;
}

static struct meter_row *row_of(struct meter *meter, unsigned opcode)
{
    return &meter->rows[meter_opcode_name(opcode) ? opcode : 0];
}

static unsigned bucket_of(uint64_t ns)
{
    if (ns >> FIRST_BUCKET_BITS == 0)
        return 0;
    unsigned top = 63 - (unsigned)__builtin_clzll(ns);
    unsigned quarter = (ns >> (top - 2)) & 3;
    return MIN(1 + 4 * (top - FIRST_BUCKET_BITS) + quarter, METER_BUCKETS - 1);
}

uint64_t meter_bucket_limit(unsigned bucket)
{
    return (uint64_t)(4 + bucket % 4) << (FIRST_BUCKET_BITS - 2 + bucket / 4);
}

void meter_count(struct meter *meter, unsigned opcode)
{
    counter_add(&row_of(meter, opcode)->count, 1);
}

void meter_time(struct meter *meter, unsigned opcode, uint64_t ns)
{
    struct meter_row *row = row_of(meter, opcode);

    counter_add(&row->total_ns, ns);
    counter_add(&row->buckets[bucket_of(ns)], 1);
}

void meter_add(struct meter *sum, const struct meter *meter)
{
    for (unsigned opcode = 0; opcode < METER_OPCODES; opcode++) {
        const struct meter_row *from = &meter->rows[opcode];
        struct meter_row *to = &sum->rows[opcode];
        uint64_t count = counter_read(&from->count);

        if (count == 0)
            continue;
        to->count += count;
        to->total_ns += counter_read(&from->total_ns);
        for (unsigned bucket = 0; bucket < METER_BUCKETS; bucket++)
            to->buckets[bucket] += counter_read(&from->buckets[bucket]);
    }
}
