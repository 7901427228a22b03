/*
 * Finding s-nodes. One does not know its own index, so where the table is damaged, a page of them
 * is identified by what points back at its members: the owners of their pages, and their entries.
 */
#include "data_format.h"
#include "names_format.h"
#include "repair_private.h"

#define TYPE_BITS 4U

struct search {
    struct repair *repair;
    struct tally pages;    /* of the table, that are accounted for */
    struct tally groups;   /* that have their page, by index plus one */
    struct tally cookies;  /* of directories' entries: `in` is the inode */
    struct tally lacking;  /* groups without a page: the types that entries give their members */
    struct tally patterns; /* by those types: `in` is a group, and `out` how many there are */
};

static pool_off member_at(pool_off page, unsigned member)
{
    return off_add(page, member * SNODE_SIZE);
}

static struct found_snode read_snode(const struct graph *reader, pool_off at)
{
    static const uint8_t empty[sizeof(struct file_map)];
    struct found_snode snode = {.inode.snode.at = at};
    struct snode_head *head = &snode.inode.snode.head;
    struct inode_record *record = &snode.inode.record;
    struct file_map map = {0};
    snode.has_head = idle_unit(reader, at, head, sizeof(*head)) && !snode_head_fault(head) &&
                     (head->kind != SNODE_INODE || mode_has_type(head->mode));
    snode.has_record = idle_unit(reader, off_add(at, SNODE_FS_AT), record, sizeof(*record));
    snode.has_map = idle_unit(reader, off_add(at, SNODE_DATA_AT), &map, sizeof(map));
    snode.has_table = snode.has_map && map.levels > 0;
    snode.map_is_bad = !snode.has_map;
    /* Zeros are an empty file, unless whatever took the rest of the s-node left them. */
    if (memcmp((const uint8_t *)&map, empty, sizeof(map)) == 0)
        snode.has_map = snode.has_record;
    if (!snode.has_head)
        *head = (struct snode_head){0};
    if (!snode.has_record)
        *record = (struct inode_record){0};
    return snode;
}

/* For where the table cannot say. One that is deleted keeps its seals, but holds nothing. */
static bool looks_alive(const struct found_snode *snode)
{
    const struct snode_head *head = &snode->inode.snode.head;
    if (snode->has_head && head->kind != SNODE_INODE)
        return head->nodes || head->edges_in || head->edges_out;
    return snode->inode.record.links > 0;
}

/* `members` has a bit for each s-node that exists, or is 0 if that is not known. */
static int take_group(struct search *search, uint32_t group, pool_off page, uint32_t members)
{
    struct repair *repair = search->repair;
    if (tally_find(&search->groups, group + 1) || tally_find(&search->pages, page.v))
        return 0;
    if (!tally_add(&search->groups, group + 1) || !tally_add(&search->pages, page.v))
        return -ENOMEM;
    for (unsigned member = group == 0; member < SNODE_GROUP_SIZE; member++) {
        struct found_snode snode = read_snode(&repair->reader, member_at(page, member));
        snode.inode.snode.id = SNODE(group * SNODE_GROUP_SIZE + member);
        if (members ? !(members >> member & 1) : !looks_alive(&snode))
            continue;
        struct found_snode *added = found_snode_add(repair, found_id(&snode));
        if (!added)
            return -ENOMEM;
        *added = snode;
    }
    return 0;
}

static bool read_table_word(const struct graph *reader, pool_off table, uint32_t index,
                            uint64_t *word)
{
    return idle_word(reader, off_add(table, index * sizeof(*word)), word) &&
           (*word & SNODE_WORD_LOW_MASK) && snode_word_page(*word).v >= POOL_LANES_AT &&
           pool_holds(reader->pool, snode_word_page(*word), POOL_PAGE);
}

static int take_table(struct search *search, uint32_t first_group, pool_off table)
{
    if (tally_find(&search->pages, table.v))
        return 0;
    if (!tally_add(&search->pages, table.v))
        return -ENOMEM;
    for (uint32_t i = 0; i < SNODE_TABLE_WORDS; i++) {
        uint64_t word;
        if (read_table_word(&search->repair->reader, table, i, &word))
            TRY(take_group(search, first_group + i, snode_word_page(word),
                           word & SNODE_WORD_LOW_MASK));
    }
    return 0;
}

static int follow_roots(struct search *search)
{
    const struct graph *reader = &search->repair->reader;
    pool_off roots;
    if (!idle_word(reader, graph_anchor(0, GRAPH_ANCHOR_ROOTS), &roots.v) || roots.v == 0)
        return 0;
    for (uint32_t top = 0; top < SNODE_TOP_WORDS; top++) {
        uint64_t word;
        if (read_table_word(reader, roots, top, &word))
            TRY(take_table(search, top * SNODE_TABLE_WORDS, snode_word_page(word)));
    }
    return 0;
}

/* ---- Pages that the table has lost ---- */

static snode_id index_of_file(const struct repair *repair, pool_off at)
{
    struct file_map map;
    struct node root;
    struct page_info info;
    if (!idle_unit(&repair->reader, off_add(at, SNODE_DATA_AT), &map, sizeof(map)) || !map.pages)
        return SNODE(0);
    if (map.levels)
        return idle_node(&repair->reader, OFF(map.root), &root) ? SNODE(0) : node_owner(root.id);
    pool_off first = OFF(map.extents[0].pool_page * POOL_PAGE);
    bool owned = alloc_page_info(repair->old->alloc, first, &info) == 0 && info.kind == SPACE_DATA;
    return owned ? info.owner : SNODE(0);
}

static snode_id index_of_directory(const struct search *search, pool_off at)
{
    const struct graph *reader = &search->repair->reader;
    pool_off words = off_add(at, SNODE_NAMES_AT);
    uint64_t parent, cookie;
    if (!idle_word(reader, off_add(words, WORD_PARENT * sizeof(parent)), &parent) ||
        !idle_word(reader, off_add(words, WORD_COOKIE * sizeof(cookie)), &cookie))
        return SNODE(0);
    const struct tally_entry *entry = tally_find(&search->cookies, cookie);
    return entry ? SNODE(entry->in) : parent == FS_ROOT.v && cookie == 0 ? FS_ROOT : SNODE(0);
}

/* Gives the group that a member of the page proves it to be, or -ENOENT. */
static int group_by_evidence(const struct search *search, pool_off page)
{
    for (unsigned member = 0; member < SNODE_GROUP_SIZE; member++) {
        pool_off at = member_at(page, member);
        struct found_snode snode = read_snode(&search->repair->reader, at);
        if (!snode.has_head || !looks_alive(&snode))
            continue;
        snode_id id = found_is(&snode, S_IFDIR) ? index_of_directory(search, at)
                                                : index_of_file(search->repair, at);
        if (id.v != 0 && id.v % SNODE_GROUP_SIZE == member)
            return (int)(id.v / SNODE_GROUP_SIZE);
    }
    return -ENOENT;
}

static int try_as_table(struct search *search, pool_off table)
{
    for (uint32_t i = 0; i < SNODE_TABLE_WORDS; i++) {
        uint64_t word;
        if (!read_table_word(&search->repair->reader, table, i, &word))
            continue;
        int group = group_by_evidence(search, snode_word_page(word));
        if (group >= 0 && (uint32_t)group % SNODE_TABLE_WORDS == i)
            return take_table(search, (uint32_t)group - i, table);
    }
    return 0;
}

static int try_as_group(struct search *search, pool_off page)
{
    int group = group_by_evidence(search, page);
    return group < 0 ? 0 : take_group(search, (uint32_t)group, page, 0);
}

/* Empty files leave no other trace than their entries, so their types have to tell. */
static int try_by_types(struct search *search, pool_off page)
{
    uint64_t types = 0;
    for (unsigned member = 0; member < SNODE_GROUP_SIZE; member++) {
        struct found_snode snode = read_snode(&search->repair->reader, member_at(page, member));
        if (snode.inode.snode.head.kind == SNODE_INODE && looks_alive(&snode))
            types |= (uint64_t)IFTODT(inode_type(&snode.inode)) << member * TYPE_BITS;
    }
    const struct tally_entry *match = tally_find(&search->patterns, types);
    return match && match->out == 1 ? take_group(search, match->in, page, 0) : 0;
}

static int index_cookies(struct search *search)
{
    EACH (const struct found_entry, entry, &search->repair->entries) {
        if (entry->type != DT_DIR || entry->doubtful || entry->cookie == 0)
            continue;
        struct tally_entry *known = tally_add(&search->cookies, entry->cookie);
        if (!known)
            return -ENOMEM;
        known->in = entry->inode.v;
    }
    return 0;
}

static int index_types(struct search *search)
{
    EACH (const struct found_entry, entry, &search->repair->entries) {
        uint32_t group = entry->inode.v / SNODE_GROUP_SIZE;
        if (entry->doubtful || tally_find(&search->groups, group + 1))
            continue;
        struct tally_entry *types = tally_add(&search->lacking, group + 1);
        if (!types)
            return -ENOMEM;
        uint64_t bits = (uint64_t)entry->type << entry->inode.v % SNODE_GROUP_SIZE * TYPE_BITS;
        types->in |= (uint32_t)bits;
        types->out |= (uint32_t)(bits >> 32);
    }
    for (size_t i = 0; i < search->lacking.capacity; i++) {
        const struct tally_entry *types = &search->lacking.entries[i];
        if (types->id == 0)
            continue;
        struct tally_entry *pattern =
            tally_add(&search->patterns, (uint64_t)types->out << 32 | types->in);
        if (!pattern)
            return -ENOMEM;
        pattern->in = (uint32_t)types->id - 1;
        pattern->out++;
    }
    return 0;
}

static int try_loose_pages(struct search *search, int (*try)(struct search *, pool_off))
{
    EACH_HEAP_PAGE (search->repair, at) {
        enum space_kind kind = old_page(search->repair, at).kind;
        if ((kind == SPACE_SNODES || kind == SPACE_KINDS) && !tally_find(&search->pages, at.v))
            TRY(try(search, at));
    }
    return 0;
}

static int search_all(struct search *search)
{
    TRY(follow_roots(search));
    TRY(index_cookies(search));
    TRY(try_loose_pages(search, try_as_table));
    TRY(try_loose_pages(search, try_as_group));
    TRY(index_types(search));
    return search->patterns.count ? try_loose_pages(search, try_by_types) : 0;
}

int gather_snodes(struct repair *repair)
{
    struct search search = {.repair = repair};
    int result = search_all(&search);
    tally_free(&search.pages);
    tally_free(&search.groups);
    tally_free(&search.cookies);
    tally_free(&search.lacking);
    tally_free(&search.patterns);
    return result;
}
