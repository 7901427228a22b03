/* The checker finds each kind of fault in this layer, though every checksum is in order. */
#include "check.h"
#include "fixture.h"
#include "fs_inode.h"

struct fault {
    const char *victim;
    int (*cause)(struct fs *fs, struct tx *tx, struct inode *inode);
    const char *finding;
};

#define CAUSE(name) static int name(struct fs *fs, struct tx *tx, struct inode *inode)

CAUSE(add_a_link)
{
    (void)fs;
    inode->record.links++;
    return inode_store(tx, inode);
}

CAUSE(lose_the_entry)
{
    (void)inode;
    return names_remove(fs->names, tx, FS_ROOT, NAME("file"), NULL);
}

CAUSE(lose_the_orphan)
{
    inode->record.links = 0;
    TRY(inode_store(tx, inode));
    return lose_the_entry(fs, tx, inode);
}

CAUSE(doom_a_named_file)
{
    return todo_add(fs->graph, tx, inode->snode.id, TODO_ORPHAN);
}

CAUSE(name_no_inode)
{
    return names_insert(fs->names, tx, inode->snode.id, NAME("ghost\n"),
                        (struct names_entry){SNODE(999), DT_REG}, GATE_OPEN);
}

CAUSE(change_the_type)
{
    inode->snode.head.mode = S_IFIFO;
    return snode_update(fs->graph, tx, &inode->snode);
}

CAUSE(outdate_the_gate)
{
    inode->snode.head.mode = S_IFDIR | 0700;
    return snode_update(fs->graph, tx, &inode->snode);
}

CAUSE(miscount_attributes)
{
    return xattr_put(fs, tx, inode, NAME("user.uncounted"), "", 0);
}

CAUSE(store_a_bad_acl)
{
    TRY(xattr_put(fs, tx, inode, NAME("system.posix_acl_access"), "junk", 4));
    return inode_store(tx, inode);
}

CAUSE(detach_a_node)
{
    node_id node;
    return value_create(fs, tx, inode->snode.id, "stray", 5, &node);
}

CAUSE(alter_the_target)
{
    node_id id;
    struct node node;
    TRY(edge_follow(fs->graph, tx, PLAIN_EDGE(snode_node(inode->snode.id), EDGE_SYMLINK), &id));
    TRY(node_load(fs->graph, tx, id, &node));
    return node_write(tx, &node, 0, "T", 1);
}

static const struct fault faults[] = {
    {"file", add_a_link, "counts 2 links but has 1"},
    {"directory", add_a_link, "counts 3 links but has 2"},
    {"file", lose_the_entry, "no path leads to it"},
    {"file", lose_the_orphan, "is not awaiting deletion"},
    {"file", doom_a_named_file, "is awaiting deletion"},
    {"directory", name_no_inode, "\"ghost\\x0a\""},
    {"file", change_the_type, "is of another type"},
    {"file", change_the_type, "has contents"},
    {"directory", outdate_the_gate, "search permission"},
    {"file", miscount_attributes, "extended attributes differ"},
    {"file", store_a_bad_acl, "entries are impossible"},
    {"file", detach_a_node, "no edge leads to"},
    {"link", alter_the_target, "fails its checksum"},
};

static int inflict(struct fs *fs, struct tx *tx, const struct fault *fault)
{
    struct inode inode;
    TRY(inode_load_child(fs, tx, FS_ROOT, NAME(fault->victim), &inode));
    return fault->cause(fs, tx, &inode);
}

static void strike_off(void *context, const char *line)
{
    const char **wanted = context;
    if (*wanted && strstr(line, *wanted))
        *wanted = NULL;
}

static void each_fault_is_found_and_named(void **state)
{
    (void)state;
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        struct fs_options options = {.store.journal.manual = true};
        struct fixture *fixture = fixture_open(POOL_MEMORY, POOL_SIZE_MIN, &options);
        struct fs *fs = fixture->fs;
        write_pattern(fs, make(fs, FS_ROOT, "file", S_IFREG | 0644), 0, 10);
        make(fs, FS_ROOT, "directory", S_IFDIR | 0755);
        make(fs, FS_ROOT, "link", S_IFLNK);
        fixture_check(fixture);
        assert_int_equal(TX_WRITE(fs->store.journal, tx, inflict(fs, tx, &faults[i])), 0);

        const char *wanted = faults[i].finding;
        struct report report = {.emit = strike_off, .context = &wanted};
        assert_int_equal(check_fs(fs, &report, NULL), 0);
        if (wanted)
            fail_msg("the checker did not say: %s", wanted);
        fs_drop(fs);
        unlink(fixture->pool);
        free(fixture);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(each_fault_is_found_and_named)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
