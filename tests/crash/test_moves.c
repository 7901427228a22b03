/* Power cuts inside each move of an area's borders, and inside the changes that follow it. */
#include <stdlib.h>

#include "fs_path.h"
#include "generator.h"
#include "support.h"

#define LONG_NAME                                                                                  \
    "a-directory-whose-name-continues-in-an-extension-slot-0123456789-0123456789-0123456789"

/* Fails unless the move applies, so no script can pass without it. */
static int make_move(struct fs *fs, const struct op *op)
{
    struct fs_attr attr;
    TRY(fs_resolve(fs, NULL, FS_ROOT, op->path, 0, &attr));
    int moved = names_move(fs->names, op->flags, attr.inode);
    return moved == 0 ? -EINVAL : moved;
}

#define MOVE(how, directory) CALL(make_move, .path = (directory), .flags = MOVE_##how)

#define TREE                                                                                       \
    MKDIR("p"), CREATE("p/1"), CREATE("p/2"), CREATE("p/3"), CREATE("p/4"), MKDIR("p/s"),          \
        CREATE("p/s/f"), MKDIR("p/s/" LONG_NAME), CREATE("p/s/" LONG_NAME "/g"), MKDIR("other")

/* These use the slots and pages that the move has just taken or given up. */
#define AFTERWARDS                                                                                 \
    CREATE("p/s/new"), RENAME("p/s", "other/s", 0), OP(SYNC), REMOVE("p/1"), OP(CHECKPOINT),       \
        CREATE("p/last"), OP(SYNC)

/* Counts the images from before the first move of the script, and those from after it. */
struct sightings {
    uint64_t moves_before;
    unsigned before;
    unsigned after;
};

static int note_side(void *context, struct fs *fs, const struct model *state, struct error *why)
{
    (void)state;
    (void)why;
    struct sightings *seen = context;
    struct names_past_move moves[NAMES_HISTORY];
    int count = TX_READ(fs->store.journal, tx, names_history(fs->names, tx, moves));
    TRY(count);
    ++*((uint64_t)count > seen->moves_before ? &seen->after : &seen->before);
    return 0;
}

static void explore(void **state, const struct op *setup, const struct op *ops)
{
    struct sightings seen = {0};
    for (const struct op *op = setup; op->kind != OP_END; op++)
        seen.moves_before += op->kind == OP_CALL;
    const struct script script = {
        .ops = {ops},
        .plan = {.images_per_point = crash_effort(3, 8, 200)},
        .context = &seen,
        .inspect = note_side,
    };
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), NULL, setup);
    stage_expect_sound(stage, &script);
    assert_true(seen.before > 0 && seen.after > 0);
    stage_free(stage);
}

static void positive_split(void **state)
{
    explore(state, OPS(TREE), OPS(MOVE(POSITIVE_SPLIT, "p"), AFTERWARDS));
}

static void negative_split(void **state)
{
    explore(state, OPS(TREE),
            OPS(MOVE(NEGATIVE_SPLIT, "p"), MOVE(NEGATIVE_SPLIT, "p"), AFTERWARDS));
}

static void merge(void **state)
{
    explore(state, OPS(TREE, MOVE(POSITIVE_SPLIT, "p"), MOVE(NEGATIVE_SPLIT, "p")),
            OPS(MOVE(MERGE, "p"), MOVE(MERGE, "p"), AFTERWARDS));
}

static void inherit(void **state)
{
    explore(state, OPS(TREE, MOVE(POSITIVE_SPLIT, "p")), OPS(MOVE(INHERIT, "p/s"), AFTERWARDS));
}

/* So many entries that the move's record does not fit in a lane, and borrows space. */
static void a_large_split_and_its_merge(void **state)
{
    enum {
        FILES = 600
    };
    struct generator generator = {0};
    struct op *setup = calloc(FILES + 2, sizeof(*setup));
    assert_non_null(setup);
    setup[0] = (struct op)MKDIR("d");
    for (unsigned i = 1; i <= FILES; i++)
        setup[i] = (struct op)CREATE(generate_path(&generator, "d/%u", i));
    explore(state, setup, OPS(MOVE(POSITIVE_SPLIT, "d"), OP(SYNC), MOVE(MERGE, "d"), OP(SYNC)));
    free(setup);
    generator_free(&generator);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH_MEDIA(positive_split),
        ON_BOTH_MEDIA(negative_split),
        ON_BOTH_MEDIA(merge),
        ON_BOTH_MEDIA(inherit),
        ON_BOTH_MEDIA(a_large_split_and_its_merge),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
