/*
 * POSIX ACLs in the form that Linux gives their extended attributes, which is also how the pool
 * holds them. These are pure functions over that form; all but acl_is_valid need a valid ACL.
 */
#ifndef ADAPT_FS_ACL_H
#define ADAPT_FS_ACL_H

#include "fs.h"

#define ACL_ACCESS_NAME "system.posix_acl_access"
#define ACL_DEFAULT_NAME "system.posix_acl_default"

bool acl_is_valid(const void *acl, size_t size);

/* Whether it has no entries, which is how callers ask for an ACL's removal. */
bool acl_is_empty(const void *acl, size_t size);

/* Whether a mode says all that it does, so that as an access ACL it need not be kept. */
bool acl_is_trivial(size_t size);

/* The nine permission bits that it implies, and the reverse. */
uint32_t acl_mode(const void *acl, size_t size);
void acl_set_mode(void *acl, size_t size, uint32_t mode);

/* Whether it gives the caller all of `want`, on a file of that owner and group. */
bool acl_grants(const void *acl, size_t size, const struct fs_caller *caller, uint32_t uid,
                uint32_t gid, unsigned want);

static inline bool caller_in_group(const struct fs_caller *caller, uint32_t gid)
{
    return caller->gid == gid || (caller->in_group && caller->in_group(caller->context, gid));
}

/* Whether a file of this group may keep its setgid bit in the caller's hands. */
static inline bool caller_may_setgid(const struct fs_caller *caller, uint32_t gid)
{
    return caller->uid == 0 || caller_in_group(caller, gid);
}

#endif
