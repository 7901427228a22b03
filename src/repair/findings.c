/* Keeping what repair finds, and what it has to tell the user. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "repair_private.h"

#define PATH_SHOWN 400

int append(struct vec *vec, const void *item, size_t size)
{
    void *room = vec_append(vec, size, 1);
    if (!room)
        return -ENOMEM;
    memcpy(room, item, size);
    return 0;
}

int append_text(struct vec *vec, const void *text, size_t size, size_t *at)
{
    *at = vec->count;
    char *room = vec_append(vec, 1, size + 1);
    if (!room)
        return -ENOMEM;
    memcpy(room, text, size);
    room[size] = '\0';
    return 0;
}

void sort(struct vec *vec, size_t size, int (*compare)(const void *, const void *))
{
    if (vec->count > 1)
        qsort(vec->items, vec->count, size, compare);
}

/* ---- S-nodes ---- */

struct found_snode *found_snode(const struct repair *repair, snode_id id)
{
    const struct tally_entry *index = tally_find(&repair->snode_index, id.v);
    return index ? (struct found_snode *)repair->snodes.items + index->in : NULL;
}

struct found_snode *found_snode_add(struct repair *repair, snode_id id)
{
    struct found_snode *known = found_snode(repair, id);
    if (known)
        return known;
    if (vec_reserve(&repair->snodes, sizeof(*known), 1) < 0)
        return NULL;
    struct tally_entry *index = tally_add(&repair->snode_index, id.v);
    if (!index)
        return NULL;
    index->in = (uint32_t)repair->snodes.count++;
    struct found_snode *added = (struct found_snode *)repair->snodes.items + index->in;
    *added = (struct found_snode){.inode.snode.id = id, .map_is_bad = true};
    return added;
}

void found_snode_make_up(struct found_snode *snode, enum snode_kind kind, uint32_t type)
{
    uint32_t rights = type == S_IFLNK ? ACCESSPERMS : type == S_IFDIR ? 0700 : 0600;
    snode->inode.snode.head = (struct snode_head){
        .kind = (uint8_t)kind,
        .generation = (uint32_t)hash_mix(monotonic_ns()) | 1,
        .uid = geteuid(),
        .gid = getegid(),
        .mode = kind == SNODE_SYSTEM ? 0 : type | rights,
    };
    snode->losses |= kind == SNODE_SYSTEM ? 0 : LOST_RIGHTS;
}

int found_snode_invent(struct repair *repair, uint32_t mode, struct found_snode **out)
{
    snode_id id = SNODE(MAX(repair->last_new_snode, SNODE_FIRST_ORDINARY));
    while (id.v < SNODE_LIMIT && found_snode(repair, id))
        id.v++;
    if (id.v == SNODE_LIMIT)
        return -ENOSPC;
    repair->last_new_snode = id.v;
    *out = found_snode_add(repair, id);
    if (!*out)
        return -ENOMEM;
    found_snode_make_up(*out, SNODE_INODE, mode);
    for (enum inode_time which = 0; which < INODE_TIMES; which++)
        inode_set_time(&(*out)->inode, which, fs_now(&repair->draft));
    (*out)->losses = 0;
    (*out)->kept = true;
    return 0;
}

struct page_info old_page(const struct repair *repair, pool_off at)
{
    struct page_info info;
    audit_page_info(repair->old_claims, at, &info);
    if (info.kind == SPACE_FREE && alloc_page_info(repair->old->alloc, at, &info) < 0)
        return (struct page_info){.kind = SPACE_KINDS};
    return info;
}

/* ---- Notes ---- */

PRINTF_LIKE(2, 0) static void note(struct repair *repair, const char *format, va_list arguments)
{
    char line[4096];
    size_t at;
    (void)vsnprintf(line, sizeof(line), format, arguments);
    repair->short_of_memory |= append_text(&repair->notes, line, strlen(line), &at) < 0;
}

void note_change(struct repair *repair, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    note(repair, format, arguments);
    va_end(arguments);
}

void note_loss(struct repair *repair, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    note(repair, format, arguments);
    va_end(arguments);
    repair->losses++;
}

/* Builds the path backwards from the end of `room`, and shows only the end of a long one. */
static const char *path_of(const struct repair *repair, const struct found_snode *snode,
                           char room[static PATH_SHOWN])
{
    char *start = room + PATH_SHOWN - 1;
    *start = '\0';
    while (snode && snode->entry) {
        const struct found_entry *entry =
            (const struct found_entry *)repair->entries.items + snode->entry - 1;
        if ((size_t)(start - room) < entry->length + strlen("/..."))
            return memcpy(start - 3, "...", 3);
        start -= entry->length + 1;
        start[0] = '/';
        memcpy(start + 1, entry->name, entry->length);
        snode = found_snode(repair, entry->directory);
    }
    return *start ? start : "/";
}

void note_snode_losses(struct repair *repair)
{
    static const struct {
        enum loss loss;
        const char *text;
    } texts[] = {
        {LOST_NAME, "has no other name left"},
        {LOST_CERTAINTY, "has this name from a damaged directory, so it may be an earlier one"},
        {LOST_RIGHTS, "has lost its owner, its mode and any mark for secure deletion"},
        {LOST_TIMES, "has lost its times and its chattr flags"},
        {LOST_PAGES, "has lost a part of its contents"},
        {LOST_ACL, "has lost its ACL, and so its group's rights"},
        {LOST_EDGES, "has lost extended attributes, tags or other edges"},
        {LOST_MAP, "holds the pages that a damaged file no longer maps, in the pool's order"},
    };
    EACH (struct found_snode, snode, &repair->snodes) {
        if (!snode->kept || !snode->losses)
            continue;
        char room[PATH_SHOWN];
        char subject[TEXT_ESCAPED_SIZE(PATH_SHOWN)];
        const char *path = path_of(repair, snode, room);
        if (snode->inode.snode.head.kind == SNODE_INODE)
            text_escape(subject, sizeof(subject), path, strlen(path));
        else
            (void)snprintf(subject, sizeof(subject), "s-node %u", found_id(snode).v);
        for (size_t i = 0; i < COUNT_OF(texts); i++)
            if (snode->losses & texts[i].loss)
                note_loss(repair, "%s %s", subject, texts[i].text);
    }
}

void findings_free(struct repair *repair)
{
    EACH (char *, name, &repair->made_up_names)
        free(*name);
    struct vec *const lists[] = {&repair->made_up_names, &repair->snodes,     &repair->entries,
                                 &repair->entry_text,    &repair->area_heads, &repair->edges,
                                 &repair->edge_text,     &repair->nodes,      &repair->runs,
                                 &repair->notes};
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        vec_free(lists[i]);
    tally_free(&repair->snode_index);
    tally_free(&repair->directory_keys);
}
