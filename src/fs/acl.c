#include "fs_acl.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <string.h>

#define HEADER_SIZE sizeof(struct posix_acl_xattr_header)
#define ENTRY_SIZE sizeof(struct posix_acl_xattr_entry)
#define BASE_TAGS (ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER)
#define NAMED_TAGS (ACL_USER | ACL_GROUP)

static size_t entry_count(size_t size)
{
    return (size - HEADER_SIZE) / ENTRY_SIZE;
}

/* By copy, as a caller's buffer has no particular alignment. */
static struct posix_acl_xattr_entry entry_at(const void *acl, size_t index)
{
    struct posix_acl_xattr_entry entry;
    memcpy(&entry, (const char *)acl + HEADER_SIZE + index * ENTRY_SIZE, ENTRY_SIZE);
    return entry;
}

static void set_rights(void *acl, size_t index, uint32_t rights)
{
    struct posix_acl_xattr_entry entry = entry_at(acl, index);
    entry.e_perm = (uint16_t)(rights & 7);
    memcpy((char *)acl + HEADER_SIZE + index * ENTRY_SIZE, &entry, ENTRY_SIZE);
}

static bool has_header(const void *acl, size_t size)
{
    struct posix_acl_xattr_header header;
    if (size < HEADER_SIZE || (size - HEADER_SIZE) % ENTRY_SIZE != 0)
        return false;
    memcpy(&header, acl, HEADER_SIZE);
    return header.a_version == POSIX_ACL_XATTR_VERSION;
}

/* Each tag is one bit, and the required order of entries is that of their tags' values. */
bool acl_is_valid(const void *acl, size_t size)
{
    if (!has_header(acl, size))
        return false;
    unsigned seen = 0;
    unsigned previous = 0;
    for (size_t i = 0; i < entry_count(size); i++) {
        struct posix_acl_xattr_entry entry = entry_at(acl, i);
        unsigned tag = entry.e_tag;
        if (__builtin_popcount(tag) != 1 || tag > ACL_OTHER || entry.e_perm > 7)
            return false;
        if (tag < previous || (tag == previous && !(tag & NAMED_TAGS)))
            return false;
        seen |= tag;
        previous = tag;
    }
    return (seen & BASE_TAGS) == BASE_TAGS && (!(seen & NAMED_TAGS) || (seen & ACL_MASK));
}

bool acl_is_empty(const void *acl, size_t size)
{
    return size == 0 || (has_header(acl, size) && entry_count(size) == 0);
}

bool acl_is_trivial(size_t size)
{
    return entry_count(size) == 3;
}

/*
 * In a valid ACL the owner comes first and the others last. Just before those stands the mask, or
 * if there is none the owning group: in either case, what the mode's group bits mean.
 */
uint32_t acl_mode(const void *acl, size_t size)
{
    size_t last = entry_count(size) - 1;
    return (uint32_t)(entry_at(acl, 0).e_perm << 6 | entry_at(acl, last - 1).e_perm << 3 |
                      entry_at(acl, last).e_perm);
}

void acl_set_mode(void *acl, size_t size, uint32_t mode)
{
    size_t last = entry_count(size) - 1;
    set_rights(acl, 0, mode >> 6);
    set_rights(acl, last - 1, mode >> 3);
    set_rights(acl, last, mode);
}

bool acl_grants(const void *acl, size_t size, const struct fs_caller *caller, uint32_t uid,
                uint32_t gid, unsigned want)
{
    uint32_t mode = acl_mode(acl, size);
    if (caller->uid == uid)
        return (mode >> 6 & want) == want;

    bool in_some_group = false;
    for (size_t i = 1; i < entry_count(size); i++) {
        struct posix_acl_xattr_entry entry = entry_at(acl, i);
        bool grants = (entry.e_perm & mode >> 3 & want) == want;
        if (entry.e_tag == ACL_USER && entry.e_id == caller->uid)
            return grants;
        if ((entry.e_tag == ACL_GROUP_OBJ && caller_in_group(caller, gid)) ||
            (entry.e_tag == ACL_GROUP && caller_in_group(caller, entry.e_id))) {
            if (grants)
                return true;
            in_some_group = true;
        }
    }
    return !in_some_group && (mode & want) == want;
}
