/* Finding s-nodes: through their table, and where that is damaged, by the index in each head. */
#include "data_format.h"
#include "repair_private.h"

struct search {
    struct repair *repair;
    struct tally pages;  /* of the table, that are accounted for */
    struct tally groups; /* that have their page, by index plus one */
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
    snode.has_head = idle_unit(reader, at, head, sizeof(*head)) &&
                     snode_head_fault(head, SNODE(head->index)) == NULL &&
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

/* Gives the group that a member of the page says it is, or -ENOENT. */
static int group_of_page(const struct search *search, pool_off page)
{
    for (unsigned member = 0; member < SNODE_GROUP_SIZE; member++) {
        struct found_snode snode = read_snode(&search->repair->reader, member_at(page, member));
        uint32_t index = snode.inode.snode.head.index;
        if (snode.has_head && looks_alive(&snode) && index < SNODE_LIMIT &&
            index % SNODE_GROUP_SIZE == member)
            return (int)(index / SNODE_GROUP_SIZE);
    }
    return -ENOENT;
}

static int try_as_table(struct search *search, pool_off table)
{
    for (uint32_t i = 0; i < SNODE_TABLE_WORDS; i++) {
        uint64_t word;
        if (!read_table_word(&search->repair->reader, table, i, &word))
            continue;
        int group = group_of_page(search, snode_word_page(word));
        if (group >= 0 && (uint32_t)group % SNODE_TABLE_WORDS == i)
            return take_table(search, (uint32_t)group - i, table);
    }
    return 0;
}

static int try_as_group(struct search *search, pool_off page)
{
    int group = group_of_page(search, page);
    return group < 0 ? 0 : take_group(search, (uint32_t)group, page, 0);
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

static bool lacks_a_group(const struct search *search)
{
    EACH (const struct found_entry, entry, &search->repair->entries)
        if (!entry->doubtful && !tally_find(&search->groups, entry->inode.v / SNODE_GROUP_SIZE + 1))
            return true;
    return !tally_find(&search->groups, FS_ROOT.v / SNODE_GROUP_SIZE + 1);
}

/* A part of the map that was zeroed calls its pages free. This reads all free space. */
static int try_free_pages(struct search *search)
{
    struct repair *repair = search->repair;
    EACH_HEAP_PAGE (repair, at) {
        if (old_page(repair, at).kind != SPACE_FREE)
            continue;
        TRY(try_as_group(search, at));
        /* So that the draft spares it, and publishing erases it. */
        if (tally_find(&search->pages, at.v))
            audit_object(repair->old_claims, at, POOL_PAGE, SPACE_SNODES, SNODE(0));
    }
    return 0;
}

static int search_all(struct search *search)
{
    TRY(follow_roots(search));
    TRY(try_loose_pages(search, try_as_table));
    TRY(try_loose_pages(search, try_as_group));
    return lacks_a_group(search) ? try_free_pages(search) : 0;
}

int gather_snodes(struct repair *repair)
{
    struct search search = {.repair = repair};
    int result = search_all(&search);
    tally_free(&search.pages);
    tally_free(&search.groups);
    return result;
}
