/*
 * Pools with random damage to their metadata, through the code of every program and then through
 * repair. ADAPT_DAMAGED_POOLS sets how many, and ADAPT_CRASH_SEED the damage.
 */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "specimen.h"

#define POOLS_PER_SPECIMEN 20
#define WOUNDS_MAX 12
#define SECONDS_PER_POOL 200

struct wound {
    struct part part;
    uint64_t dice;
};

struct damage {
    struct wound wounds[WOUNDS_MAX];
    unsigned count;
};

static struct {
    unsigned pools, unnoticed, lossless, with_loss, beyond_repair;
    uint64_t files_kept;
} totals;

/* Each kind of space gets its share, and most wounds start at bytes that are in use. */
static struct wound choose_wound(const struct specimen *specimen, const uint8_t *bytes,
                                 uint64_t *dice)
{
    static const uint64_t sizes[] = {1, 1, 8, 8, 64, 64, 512, POOL_PAGE};
    const struct part *parts = specimen->parts.items, *part;
    enum space_kind kind = (enum space_kind)chance_below(dice, SPACE_DATA);
    unsigned tries = 0;
    do
        part = &parts[chance_below(dice, specimen->parts.count)];
    while (part->kind != kind && tries++ < 200);
    uint64_t at;
    tries = 0;
    do
        at = part->at + chance_below(dice, part->size);
    while (bytes[at] == 0 && tries++ < 500);
    uint64_t size = sizes[chance_below(dice, COUNT_OF(sizes))];
    return (struct wound){{round_down(at, size), size, part->kind, SNODE(0)}, chance(dice)};
}

static void inflict(const struct specimen *specimen, const struct damage *damage, uint8_t *bytes)
{
    for (const struct wound *wound = damage->wounds; wound < damage->wounds + damage->count;
         wound++) {
        uint64_t dice = wound->dice;
        uint8_t *place = bytes + wound->part.at;
        const struct part *other =
            (const struct part *)specimen->parts.items + chance_below(&dice, specimen->parts.count);
        unsigned manner = (unsigned)chance_below(&dice, 4);
        if (wound->part.size == 1)
            *place ^= (uint8_t)(1 << chance_below(&dice, 8));
        else if (manner == 0)
            memset(place, 0, wound->part.size);
        else if (manner == 1) /* a write that went to the wrong place */
            memmove(place, bytes + other->at + wound->part.at % POOL_PAGE, wound->part.size);
        else
            chance_fill(&dice, place, wound->part.size);
    }
}

static bool hits(const struct damage *damage, uint64_t at, uint64_t size)
{
    for (unsigned i = 0; i < damage->count; i++) {
        const struct part *wound = &damage->wounds[i].part;
        if (wound->at < at + size && at < wound->at + wound->size)
            return true;
    }
    return false;
}

static bool hits_kind(const struct damage *damage, enum space_kind kind)
{
    for (unsigned i = 0; i < damage->count; i++)
        if (damage->wounds[i].part.kind == kind)
            return true;
    return false;
}

static bool touches(const struct specimen *specimen, const struct damage *damage,
                    const struct portrait *file)
{
    FOR_EACH (const struct part, part, &specimen->vitals)
        if (part->file.v == file->attr.inode.v && hits(damage, part->at, part->size))
            return true;
    /* These files' last changes are in the journal alone, or may be. */
    return strncmp(file->path, "late", 4) == 0 && hits_kind(damage, SPACE_SYSTEM);
}

/* A file is where it was unless directories were damaged, and else is known by its number. */
static int check_files(const struct specimen *specimen, const struct damage *damage, struct fs *fs,
                       struct error *why)
{
    bool keeps_names = !hits_kind(damage, SPACE_AREA) && !hits_kind(damage, SPACE_SYSTEM);
    FOR_EACH (const struct portrait, file, &specimen->portraits) {
        if (!S_ISREG(file->attr.mode) || file->attr.size == 0 || touches(specimen, damage, file))
            continue;
        struct fs_attr attr;
        uint64_t contents;
        snode_id inode = file->attr.inode;
        if ((keeps_names && driver_find(fs, file->path, &inode) < 0) ||
            fs_getattr(fs, inode, &attr) < 0 || hash_contents(fs, &attr, &contents) < 0 ||
            contents != file->contents)
            return error_set(why, -EIO, "'%.40s', inode %u, has lost its bytes", file->path,
                             file->attr.inode.v);
        totals.files_kept++;
    }
    return 0;
}

static int check_repaired(const struct specimen *specimen, const struct damage *damage,
                          const struct crash_pool *copy, struct error *why)
{
    if (copy_check(copy, why) != 0)
        return -EIO;
    struct fs *fs = copy_open(copy, false);
    int result = check_files(specimen, damage, fs, why);
    fs_drop(fs);
    TRY(result);
    result = exercise_mount(copy);
    if (result < 0)
        return error_set(why, result, "using it afterwards gives: %s", strerror(-result));
    return copy_check(copy, why) == 0 ? 0 : -EIO;
}

static int repair_and_check(const struct specimen *specimen, const struct damage *damage,
                            const struct crash_pool *copy, struct error *said, struct error *why)
{
    if (copy_check(copy, why) == 0) {
        totals.unnoticed++;
        return check_repaired(specimen, damage, copy, why);
    }
    int outcome = copy_repair(copy, false, said);
    if (outcome == REPAIR_DONE) {
        totals.lossless++;
        TRY(compare_tree(specimen, copy, why));
    } else if ((outcome = copy_repair(copy, true, said)) == REPAIR_DONE) {
        totals.with_loss++;
    } else {
        totals.beyond_repair++;
        /* The pool's seed is in them alone, and no seal can be read without it. */
        if (hits(damage, POOL_SUPER_AT, sizeof(struct pool_super)) &&
            hits(damage, POOL_TWIN_DISTANCE, sizeof(struct pool_super)))
            return 0;
        return error_set(why, -EIO, "repair gives %d", outcome);
    }
    return check_repaired(specimen, damage, copy, why);
}

static void try_pool(const struct specimen *specimen, unsigned number)
{
    uint64_t dice = hash_mix(crash_seed()) + number;
    struct crash_pool copy = crash_copy(specimen->rig);
    struct damage damage = {.count =
                                1 + (unsigned)chance_below(&dice, number % 4 ? 3 : WOUNDS_MAX)};
    for (unsigned i = 0; i < damage.count; i++)
        damage.wounds[i] = choose_wound(specimen, copy_bytes(&copy), &dice);
    alarm(SECONDS_PER_POOL);

    inflict(specimen, &damage, copy_bytes(&copy));
    for (unsigned way = 0; way < DUMP_WAYS; way++)
        exercise_dump(&copy, way);
    (void)exercise_mount(&copy);

    struct error said = {""}, why = {""};
    copy = crash_copy(specimen->rig);
    inflict(specimen, &damage, copy_bytes(&copy));
    totals.pools++;
    if (repair_and_check(specimen, &damage, &copy, &said, &why) == 0)
        return;
    for (const struct wound *wound = damage.wounds; wound < damage.wounds + damage.count; wound++)
        print_message("damage: %llu bytes of %s at %llu\n", (unsigned long long)wound->part.size,
                      space_kind_name(wound->part.kind), (unsigned long long)wound->part.at);
    print_message("repair said: %s", said.text);
    fail_msg("pool %u: %s", number, why.text);
}

static unsigned setting(const char *name, unsigned otherwise)
{
    const char *text = getenv(name);
    return text ? (unsigned)strtoul(text, NULL, 10) : otherwise;
}

static void damaged_pools_are_survived_and_repaired(void **state)
{
    (void)state;
    unsigned number = setting("ADAPT_DAMAGED_FROM", 0);
    unsigned end = number + setting("ADAPT_DAMAGED_POOLS", crash_effort(40, 200, 2000));
    while (number < end) {
        struct specimen specimen;
        unsigned batch = number / POOLS_PER_SPECIMEN;
        specimen_make(&specimen, batch % 4 == 1 || batch % 4 == 2 ? POOL_FILE : POOL_DAX,
                      crash_seed() + batch, batch % 2 ? SPECIMEN_KILLED : 0);
        for (; number < end && number / POOLS_PER_SPECIMEN == batch; number++)
            try_pool(&specimen, number);
        specimen_free(&specimen);
    }
    alarm(0);
    print_message("%u pools: %u with harmless damage, %u repaired without loss, %u with loss, %u "
                  "beyond repair; %llu untouched files kept their bytes\n",
                  totals.pools, totals.unnoticed, totals.lossless, totals.with_loss,
                  totals.beyond_repair, (unsigned long long)totals.files_kept);
    assert_true(totals.lossless > 0 && totals.with_loss > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(damaged_pools_are_survived_and_repaired)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
