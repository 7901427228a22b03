/*
 * Plays parts on one file of a mount, each in a thread, beside other processes that do the same.
 * A ledger that they all map says which writes have begun and which have returned, so every read
 * can be judged.
 *
 * usage: direct_actor calls|library|mapped FILE LEDGER PAUSE_US PART...
 *
 *   overwrite:N  rewrites the slots of writer N     append:N  appends records as writer N
 *   read         judges slots                       follow    judges the size and the new records
 *   audit        judges every slot, once            replay    judges every record, once
 *
 * `calls` are libc's, which go direct under adapt-run. Parts go on until the ledger says stop.
 * With `calls`, a part that appends comes first, and none beside it overwrites.
 * The exit status is 1 for a wrong result, and 3 for a call that failed.
 */
#include <adapt/file.h>
#include <err.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base.h"

#define WRITERS 64U
#define OVERWRITERS 4U
#define WORD sizeof(uint64_t)
#define BUFFER_WORDS (MIB / WORD)
#define MAPPING_SIZE (4 * GIB)

/* Patches inside a page, of a page and across pages, and one write that swaps pages. */
static const uint64_t SLOT_SIZES[] = {4096, 104, 9000, 147456 - 4096 - 104 - 9000};
#define SLOTS (OVERWRITERS * COUNT_OF(SLOT_SIZES))

/* direct_support.py reads the first three fields. */
struct ledger {
    uint64_t stop;
    uint64_t writes[WRITERS]; /* that have returned */
    uint64_t judged;
    uint64_t appended; /* bytes */
    uint64_t appends_may_split;
    struct {
        uint64_t begun, returned;
        uint64_t may_tear; /* its writer may use the kernel's cache */
    } slots[SLOTS];
};

#define LOAD(field) __atomic_load_n(&(field), __ATOMIC_SEQ_CST)
#define STORE(field, value) __atomic_store_n(&(field), (value), __ATOMIC_SEQ_CST)
#define ADD(field, amount) __atomic_add_fetch(&(field), (amount), __ATOMIC_SEQ_CST)

struct stage {
    struct ledger *ledger;
    const char *path;
    int fd;
    adapt_file *file;       /* if the way is the library */
    const uint8_t *mapping; /* if it is a mapping */
    uint64_t pause_us;
};

struct part {
    const struct stage *stage;
    void (*step)(struct part *part);
    bool once;
    unsigned writer;
    uint64_t seed;
    uint64_t position;      /* of the next record to judge */
    uint64_t seen[WRITERS]; /* records before that */
    pthread_t thread;
    uint64_t words[BUFFER_WORDS];
};

static uint64_t draw(struct part *part, uint64_t limit)
{
    return hash_mix(++part->seed) % limit;
}

/* ---- The ways in ---- */

static uint64_t succeeded(ssize_t result, bool sets_errno, const char *what)
{
    if (result < 0)
        errx(3, "%s: %s", what, strerror(sets_errno ? errno : (int)-result));
    return (uint64_t)result;
}

static uint64_t size_now(struct part *part)
{
    const struct stage *stage = part->stage;
    struct stat status;
    uint64_t size = 0;
    if (stage->file) {
        succeeded(adapt_file_size(stage->file, &size), false, "size");
        return size;
    }
    succeeded(draw(part, 2) ? fstat(stage->fd, &status) : stat(stage->path, &status), true, "stat");
    return (uint64_t)status.st_size;
}

static uint64_t get(struct part *part, uint64_t offset, uint64_t length)
{
    const struct stage *stage = part->stage;
    if (stage->file)
        return succeeded(adapt_file_read(stage->file, part->words, length, offset), false, "read");
    if (!stage->mapping && draw(part, 4))
        return succeeded(pread(stage->fd, part->words, length, (off_t)offset), true, "read");
    if (!stage->mapping) {
        /* adapt-run serves the first reads of a descriptor in another way. */
        int fd = (int)succeeded(open(stage->path, O_RDONLY), true, "open");
        length = succeeded(pread(fd, part->words, length, (off_t)offset), true, "read");
        close(fd);
        return length;
    }
    memcpy(part->words, stage->mapping + offset, length);
    return length;
}

static void put(struct part *part, bool appends, uint64_t offset, uint64_t length)
{
    const struct stage *stage = part->stage;
    ssize_t count;
    if (stage->file)
        count = appends ? adapt_file_append(stage->file, part->words, length)
                        : adapt_file_write(stage->file, part->words, length, offset);
    else
        count = appends ? write(stage->fd, part->words, length)
                        : pwrite(stage->fd, part->words, length, (off_t)offset);
    if (succeeded(count, !stage->file, "write") != length)
        errx(3, "write: cut short at %zd of %" PRIu64 " bytes", count, length);
}

/* ---- Slots: each word is its version over its place; version 0 is zeros ---- */

static uint64_t slot_size(unsigned slot)
{
    return SLOT_SIZES[slot % COUNT_OF(SLOT_SIZES)];
}

static uint64_t slot_offset(unsigned slot)
{
    uint64_t offset = 0;
    while (slot-- > 0)
        offset += slot_size(slot);
    return offset;
}

static void overwrite(struct part *part)
{
    struct ledger *ledger = part->stage->ledger;
    unsigned slot = (unsigned)(part->writer % OVERWRITERS * COUNT_OF(SLOT_SIZES) +
                               draw(part, COUNT_OF(SLOT_SIZES)));
    uint64_t offset = slot_offset(slot);
    if (!part->stage->file)
        STORE(ledger->slots[slot].may_tear, 1);
    uint64_t version = ADD(ledger->slots[slot].begun, 1);
    for (uint64_t i = 0; i < slot_size(slot) / WORD; i++)
        part->words[i] = version << 32 | (offset / WORD + i);
    put(part, false, offset, slot_size(slot));
    STORE(ledger->slots[slot].returned, version);
    ADD(ledger->writes[part->writer], 1);
}

static void judge_slot(struct part *part, unsigned slot)
{
    struct ledger *ledger = part->stage->ledger;
    uint64_t offset = slot_offset(slot), least = LOAD(ledger->slots[slot].returned);
    if (get(part, offset, slot_size(slot)) != slot_size(slot))
        errx(1, "the read of slot %u was short", slot);
    uint64_t most = LOAD(ledger->slots[slot].begun);
    bool whole = (part->stage->file || part->once) && !LOAD(ledger->slots[slot].may_tear);
    for (uint64_t i = 0; i < slot_size(slot) / WORD; i++) {
        uint64_t word = part->words[i], version = word >> 32;
        if (version < least || version > most ||
            (uint32_t)word != (version ? offset / WORD + i : 0))
            errx(1, "word %" PRIu64 " of slot %u is %#" PRIx64 ", not of %" PRIu64 " to %" PRIu64,
                 i, slot, word, least, most);
        if (whole && version != part->words[0] >> 32)
            errx(1, "slot %u is torn at word %" PRIu64, slot, i);
    }
    ADD(ledger->judged, 1);
}

static void read_slot(struct part *part)
{
    judge_slot(part, (unsigned)draw(part, SLOTS));
}

static void audit(struct part *part)
{
    for (unsigned slot = 0; slot < SLOTS; slot++)
        judge_slot(part, slot);
}

/* ---- Records: the first word names the writer and its count, and fixes all the rest ---- */

static uint64_t record_words(uint64_t name)
{
    uint64_t choice = hash_mix(name);
    return choice % 8 == 0 ? 512 : 1 + (choice >> 8) % (choice % 8 == 1 ? 1500 : 30);
}

static uint64_t record_name(uint64_t writer, uint64_t number)
{
    return (uint64_t)0xada9 << 48 | number << 8 | writer;
}

static void append(struct part *part)
{
    struct ledger *ledger = part->stage->ledger;
    uint64_t name = record_name(part->writer, LOAD(ledger->writes[part->writer]));
    for (uint64_t i = 0; i < record_words(name); i++)
        part->words[i] = i ? hash_mix(name + i) : name;
    if (!part->stage->file)
        STORE(ledger->appends_may_split, 1);
    put(part, true, 0, record_words(name) * WORD);
    ADD(ledger->appended, record_words(name) * WORD);
    ADD(ledger->writes[part->writer], 1);
}

/* Returns whether there was a whole record among the words that were read. */
static bool judge_records(struct part *part, uint64_t count)
{
    uint64_t at = 0;
    while (at < count) {
        uint64_t name = part->words[at], writer = name % WRITERS;
        if (name != record_name(writer, part->seen[writer]))
            errx(1, "%#" PRIx64 " at byte %" PRIu64 " starts no writer's next record", name,
                 part->position);
        if (record_words(name) > count - at)
            break;
        for (uint64_t i = 1; i < record_words(name); i++) {
            if (part->words[at + i] != hash_mix(name + i))
                errx(1, "the record at byte %" PRIu64 " is broken at word %" PRIu64, part->position,
                     i);
        }
        at += record_words(name);
        part->position += record_words(name) * WORD;
        part->seen[writer]++;
    }
    return at > 0;
}

static void follow(struct part *part)
{
    struct ledger *ledger = part->stage->ledger;
    uint64_t least[WRITERS], least_size = LOAD(ledger->appended);
    for (unsigned writer = 0; writer < WRITERS; writer++)
        least[writer] = LOAD(ledger->writes[writer]);
    /* A read must find the new bytes even if no stat has told the kernel of them. */
    uint64_t size =
        part->stage->mapping || part->once || draw(part, 2) ? size_now(part) : INT64_MAX;
    if (size < least_size)
        errx(1, "the size is %" PRIu64 " after %" PRIu64 " bytes were appended", size, least_size);

    uint64_t length;
    do
        length = get(part, part->position, MIN(sizeof(part->words), size - part->position));
    while (judge_records(part, length / WORD) && length == sizeof(part->words));
    for (unsigned writer = 0; writer < WRITERS; writer++) {
        if (part->seen[writer] < least[writer])
            errx(1, "writer %u has appended %" PRIu64 " records, and %" PRIu64 " are there", writer,
                 least[writer], part->seen[writer]);
    }
    /* While all appends are the library's, it never finds a size in the middle of one. */
    bool whole = part->once || (part->stage->file && !LOAD(ledger->appends_may_split));
    if (whole && size != INT64_MAX && part->position < size)
        errx(1, "the file ends in a part of a record, at byte %" PRIu64, part->position);
    ADD(ledger->judged, 1);
}

/* ---- Running ---- */

static void *play(void *argument)
{
    struct part *part = argument;
    const struct stage *stage = part->stage;
    do {
        part->step(part);
        if (stage->pause_us && draw(part, 8) == 0)
            usleep((useconds_t)draw(part, 16 * stage->pause_us));
    } while (!part->once && !LOAD(stage->ledger->stop));
    return NULL;
}

static void cast(struct part *part, const char *role)
{
    static const struct {
        const char *name;
        void (*step)(struct part *part);
        bool once;
    } roles[] = {{"overwrite", overwrite, false}, {"append", append, false},
                 {"read", read_slot, false},      {"follow", follow, false},
                 {"audit", audit, true},          {"replay", follow, true}};
    const char *colon = strchrnul(role, ':');
    for (size_t i = 0; i < COUNT_OF(roles); i++) {
        if (strncmp(role, roles[i].name, (size_t)(colon - role)) != 0)
            continue;
        part->step = roles[i].step;
        part->once = roles[i].once;
        part->writer = *colon ? (unsigned)strtoul(colon + 1, NULL, 10) % WRITERS : 0;
        part->seed = hash_mix(monotonic_ns());
        return;
    }
    errx(2, "there is no part '%s'", role);
}

static void *map(int fd, size_t size, int protection)
{
    void *mapping = mmap(NULL, size, protection, MAP_SHARED, fd, 0);
    if (mapping == MAP_FAILED)
        err(3, "mmap");
    return mapping;
}

static int open_file(const char *path, int flags)
{
    return (int)succeeded(open(path, flags), true, path);
}

int main(int argc, char **argv)
{
    if (argc < 6)
        errx(2, "usage: direct_actor calls|library|mapped FILE LEDGER PAUSE_US PART...");
    struct stage stage = {
        .ledger = map(open_file(argv[3], O_RDWR), sizeof(struct ledger), PROT_READ | PROT_WRITE),
        .path = argv[2],
        .pause_us = strtoul(argv[4], NULL, 10),
    };
    adapt_mount *mount = NULL;
    bool appends = strncmp(argv[5], "append", strlen("append")) == 0;
    if (strcmp(argv[1], "library") == 0) {
        succeeded(adapt_mount_open(stage.path, &mount, NULL), false, stage.path);
        int mode = appends && argc == 6 ? O_WRONLY : O_RDWR;
        succeeded(adapt_file_open(mount, stage.path, mode, 0, &stage.file), false, stage.path);
    } else {
        /* One description, as a file that has two does not grow directly. */
        stage.fd = open_file(stage.path, O_RDWR | (appends ? O_APPEND : 0));
    }
    if (strcmp(argv[1], "mapped") == 0)
        stage.mapping = map(stage.fd, MAPPING_SIZE, PROT_READ);

    size_t count = (size_t)argc - 5;
    struct part *parts = calloc(count, sizeof(*parts));
    for (size_t i = 0; i < count; i++) {
        parts[i].stage = &stage;
        cast(&parts[i], argv[5 + i]);
        succeeded(-pthread_create(&parts[i].thread, NULL, play, &parts[i]), false, "thread");
    }
    for (size_t i = 0; i < count; i++)
        pthread_join(parts[i].thread, NULL);
    free(parts);
    succeeded(adapt_file_close(stage.file), false, "close");
    adapt_mount_close(mount);
    return 0;
}
