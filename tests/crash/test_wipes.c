/* Power cuts during secure deletion: whatever an image has given up is gone after its recovery. */
#include <string.h>

#include "generator.h"
#include "support.h"

#define SECRET_SIZE 16
#define MARK(file) OP(CHATTR, .path = (file), .flags = FS_FLAG_SECURE)
#define PADDING "-0123456789-0123456789-0123456789-0123456789-0123456789-0123456789-0123456789-"

enum place {
    IN_CONTENTS,
    IN_TARGET,
    IN_VALUE,
    IN_XATTR_NAME, /* these two secrets end the name */
    IN_NAME,
};

struct secret {
    enum place place;
    const char *path;
    uint64_t offset;
    const char *xattr;
    bool lost_anyway; /* an unmarked file overwrites it in place */
};

static const struct secret secrets[] = {
    {IN_CONTENTS, .path = "d/unlinked", .offset = 5000},
    {IN_CONTENTS, .path = "d/replaced", .offset = 100},
    {IN_CONTENTS, .path = "d/open", .offset = 100},
    {IN_CONTENTS, .path = "d/cut", .offset = 3000},
    {IN_CONTENTS, .path = "d/cut", .offset = 9000},
    {IN_CONTENTS, .path = "d/punched", .offset = 3000, .lost_anyway = true},
    {IN_CONTENTS, .path = "d/punched", .offset = 5000},
    {IN_CONTENTS, .path = "d/patched", .offset = 2000, .lost_anyway = true},
    {IN_CONTENTS, .path = "d/rewritten", .offset = 5000, .lost_anyway = true},
    {IN_TARGET, .path = "d/link"},
    {IN_VALUE, .path = "d/attributes", .xattr = "user.small"},
    {IN_VALUE, .path = "d/attributes", .xattr = "user.large"},
    {IN_XATTR_NAME, .path = "d/attributes", .xattr = "user.name-in-its-edge"},
    {IN_XATTR_NAME, .path = "d/attributes", .xattr = "user.a-name-in-an-object-of-its-own"},
    {IN_NAME, .path = "d/name-that-is-removed"},
    {IN_NAME, .path = "d/" PADDING "name-in-an-extension"},
    {IN_NAME, .path = "d/name-that-is-changed"},
    {IN_NAME, .path = "d/moved/name-that-a-move-copies"},
    {IN_NAME, .path = "d/name-of-a-directory"},
    {IN_NAME, .path = "d/name-only-in-records"},
};

#define FILE_OF(path, size) CREATE(path), APPEND(path, size)

static const struct op *const tree = OPS(
    FILE_OF("d/unlinked", 6000), FILE_OF("d/replaced", 200), CREATE("d/new"),
    FILE_OF("d/open", 200), FILE_OF("d/cut", 10000), FILE_OF("d/punched", 10000),
    FILE_OF("d/patched", 3000), FILE_OF("d/rewritten", 12 * KIB), SYMLINK("d/link", 600),
    CREATE("d/attributes"), SET_XATTR("d/attributes", "user.small", 40),
    SET_XATTR("d/attributes", "user.large", 5000),
    SET_XATTR("d/attributes", "user.name-in-its-edge", 1),
    SET_XATTR("d/attributes", "user.a-name-in-an-object-of-its-own", 1),
    CREATE("d/name-that-is-removed"), CREATE("d/" PADDING "name-in-an-extension"),
    CREATE("d/name-that-is-changed"), MKDIR("d/moved"), CREATE("d/moved/name-that-a-move-copies"),
    MKDIR("d/name-of-a-directory"), MKDIR("d/name-of-a-directory/below"));

static int split(struct fs *fs, const struct op *op)
{
    snode_id directory;
    TRY(driver_find(fs, op->path, &directory));
    return names_move(fs->names, MOVE_POSITIVE_SPLIT, directory) == 1 ? 0 : -EINVAL;
}

static const struct op *const giving_up = OPS(
    REMOVE("d/unlinked"), RENAME("d/new", "d/replaced", 0), OP(OPEN, .path = "d/open", .to = "#0"),
    REMOVE("d/open"), TRUNCATE("d/cut", 1000), FALLOCATE("d/punched", OP_PUNCH, 2000, 7000),
    WRITE("d/patched", 1900, 200), WRITE("d/rewritten", 0, 12 * KIB), OP(SETTLE), REMOVE("d/link"),
    SET_XATTR("d/attributes", "user.small", 40), REMOVE_XATTR("d/attributes", "user.large"),
    REMOVE_XATTR("d/attributes", "user.name-in-its-edge"),
    REMOVE_XATTR("d/attributes", "user.a-name-in-an-object-of-its-own"),
    CREATE("d/name-only-in-records"), REMOVE("d/name-only-in-records"), OP(SYNC),
    REMOVE("d/name-that-is-removed"), REMOVE("d/" PADDING "name-in-an-extension"),
    RENAME("d/name-that-is-changed", "d/other", 0), CALL(split, .path = "d/moved"),
    REMOVE("d/moved/name-that-a-move-copies"), RENAME("d/name-of-a-directory", "d/folder", 0),
    OP(CLOSE, .path = "#0"), OP(SETTLE));

/* The bytes that the file system shows in a secret's place. False if it shows none. */
static bool show(struct fs *fs, const struct secret *secret, char out[static SECRET_SIZE])
{
    static char bytes[FS_XATTR_VALUE_MAX];
    snode_id inode;
    ssize_t size = driver_find(fs, secret->path, &inode);
    if (size == 0 && secret->place == IN_CONTENTS)
        size = fs_read(fs, inode, secret->offset, bytes, SECRET_SIZE);
    else if (size == 0 && secret->place == IN_TARGET)
        size = fs_readlink(fs, inode, bytes);
    else if (size == 0 && secret->xattr)
        size = fs_getxattr(fs, inode, secret->xattr, bytes, sizeof(bytes));
    if (size >= 0 && secret->place >= IN_XATTR_NAME)
        size = stpcpy(bytes, secret->xattr ? secret->xattr : secret->path) - bytes;
    if (size >= SECRET_SIZE)
        memcpy(out, bytes + size - SECRET_SIZE, SECRET_SIZE);
    return size >= SECRET_SIZE;
}

struct hunt {
    char bytes[COUNT_OF(secrets)][SECRET_SIZE];
    unsigned gone[COUNT_OF(secrets)]; /* images that had given it up */
    unsigned resumed;                 /* images whose recovery had pages to wipe */
};

/* A bit for each secret that is anywhere in the pool. Most of a pool is zeros. */
static uint32_t search(const struct hunt *hunt, const struct pool *pool)
{
    static const uint8_t zeros[POOL_PAGE];
    uint32_t found = 0;
    for (uint64_t at = 0; at < pool_size(pool); at += POOL_PAGE) {
        if (memcmp(pool->data + at, zeros, POOL_PAGE) == 0)
            continue;
        size_t size = MIN(POOL_PAGE + SECRET_SIZE, pool_size(pool) - at);
        for (size_t i = 0; i < COUNT_OF(secrets); i++)
            found |= (uint32_t) !!memmem(pool->data + at, size, hunt->bytes[i], SECRET_SIZE) << i;
    }
    return found;
}

static int expect_gone(void *context, struct fs *fs, const struct model *state, struct error *why)
{
    (void)state;
    struct hunt *hunt = context;
    struct store_wipes wipes;
    store_wipes(&fs->store, &wipes);
    hunt->resumed += wipes.wiped_bytes > 0;
    uint32_t found = search(hunt, fs->store.pool);
    for (size_t i = 0; i < COUNT_OF(secrets); i++) {
        char shown[SECRET_SIZE];
        if (show(fs, &secrets[i], shown) && memcmp(shown, hunt->bytes[i], SECRET_SIZE) == 0)
            continue;
        hunt->gone[i]++;
        if (found >> i & 1)
            return error_set(why, -EIO, "secret %zu, of %s, is still in the pool", i,
                             secrets[i].path);
    }
    return 0;
}

static struct stage *plant(void **state, struct generator *g, bool marked, struct hunt *hunt)
{
    const struct op *top = marked ? OPS(MKDIR("d"), MARK("d")) : OPS(MKDIR("d"));
    struct stage *stage =
        stage_new(crash_medium(state), crash_seed(), &eager_options, generate_join(g, top, tree));
    struct driver driver = stage_copy(stage);
    assert_ok(driver_open(&driver, NULL));
    for (size_t i = 0; i < COUNT_OF(secrets); i++) {
        const char *path = secrets[i].path;
        if (secrets[i].place == IN_NAME)
            memcpy(hunt->bytes[i], path + strlen(path) - SECRET_SIZE, SECRET_SIZE);
        else
            assert_true(show(driver.fs, &secrets[i], hunt->bytes[i]));
    }
    fs_drop(driver.fs);
    return stage;
}

static void recovery_finishes_every_wipe(void **state)
{
    struct generator g = {0};
    struct hunt hunt = {0};
    struct stage *stage = plant(state, &g, true, &hunt);
    stage_expect_sound(stage, &(struct script){
                                  .ops = {giving_up},
                                  .plan = {.images_per_point = crash_effort(2, 3, 40),
                                           .points_max = crash_effort(40, 0, 0)},
                                  .context = &hunt,
                                  .inspect = expect_gone,
                              });
    for (size_t i = 0; i < COUNT_OF(secrets); i++)
        assert_true(hunt.gone[i] > 0);
    assert_true(hunt.resumed > 0);
    stage_free(stage);
    generator_free(&g);
}

static void a_crash_in_that_recovery_loses_none(void **state)
{
    struct generator g = {0};
    struct hunt hunt = {0};
    struct stage *stage = plant(state, &g, true, &hunt);
    stage_expect_sound(stage, &(struct script){
                                  .ops = {giving_up},
                                  .plan = {.images_per_point = crash_effort(2, 2, 4),
                                           .points_max = crash_effort(3, 6, 60),
                                           .recrash_every = 2},
                                  .context = &hunt,
                                  .inspect = expect_gone,
                              });
    assert_true(stage_totals(stage).in_recovery > 0);
    stage_free(stage);
    generator_free(&g);
}

static void without_the_flag_the_secrets_stay(void **state)
{
    struct generator g = {0};
    struct hunt hunt = {0};
    struct stage *stage = plant(state, &g, false, &hunt);
    struct driver driver = stage_copy(stage);
    assert_ok(driver_open(&driver, NULL));
    for (size_t i = 0; i < op_count(giving_up); i++)
        assert_ok(driver_apply(&driver, &giving_up[i], 1 + i));
    assert_ok(journal_reclaim(driver.fs->store.journal));
    uint32_t found = search(&hunt, driver.fs->store.pool);
    for (size_t i = 0; i < COUNT_OF(secrets); i++)
        if (!secrets[i].lost_anyway && !(found >> i & 1))
            fail_msg("the search misses secret %zu, of %s", i, secrets[i].path);
    fs_drop(driver.fs);
    stage_free(stage);
    generator_free(&g);
}

/* On `file` the sync that makes the freeing durable would stand in for the last pass's. */
static void the_passes_must_be_durable_before_the_freeing(void **state)
{
    struct generator g = {0};
    struct hunt hunt = {0};
    struct error why;
    struct stage *stage = plant(state, &g, true, &hunt);
    const struct script script = {
        .ops = {OPS(REMOVE("d/unlinked"), OP(SETTLE))},
        .plan = {.images_per_point = 40, .dropped = 1U << POINT_WIPE},
        .context = &hunt,
        .inspect = expect_gone,
    };
    assert_false(stage_explore(stage, &script, &why));
    assert_non_null(strstr(why.text, "is still in the pool"));
    stage_free(stage);
    generator_free(&g);
}

static void random_work_in_a_marked_tree(void **state)
{
    for (unsigned round = 0; round < crash_effort(2, 4, 100); round++) {
        struct generator g = {.seed = crash_seed() + round};
        const struct op *setup = generate_join(&g, OPS(MARK("")), generate_tree(&g, 30));
        struct stage *stage = stage_new(crash_medium(state), g.seed, &eager_options, setup);
        struct script script = {.plan = {.images_per_point = crash_effort(2, 3, 8),
                                         .points_max = crash_effort(15, 30, 0)}};
        for (unsigned thread = 0; thread <= round % 2; thread++)
            script.ops[thread] = generate_ops(&g, stage_model(stage), thread, 16, 0);
        stage_expect_sound(stage, &script);
        stage_free(stage);
        generator_free(&g);
    }
}

static void a_full_pool_wipes_and_reuses(void **state)
{
    const struct op *setup =
        OPS(CREATE("old"), MARK("old"), APPEND("old", 40 * KIB), CREATE("new"), FILL_POOL(0));
    const struct op *ops = OPS(WRITE("old", 100, 9000), TRUNCATE("old", 30000), REMOVE("old"),
                               APPEND("new", 24 * KIB), OP(SYNC));
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), &eager_options, setup);
    stage_expect_sound(
        stage, &(struct script){.ops = {ops}, .plan.images_per_point = crash_effort(2, 4, 60)});
    stage_free(stage);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH_MEDIA(recovery_finishes_every_wipe),
        ON_BOTH_MEDIA(a_crash_in_that_recovery_loses_none),
        ON_BOTH_MEDIA(without_the_flag_the_secrets_stay),
        cmocka_unit_test_prestate(the_passes_must_be_durable_before_the_freeing, (void *)POOL_DAX),
        ON_BOTH_MEDIA(random_work_in_a_marked_tree),
        ON_BOTH_MEDIA(a_full_pool_wipes_and_reuses),
    };
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
