#include <inttypes.h>
#include <linux/limits.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/xattr.h>
#include <stdlib.h>
#include <string.h>
#include <tar.h>

#include "dump_pax.h"

#define EXTENDED_HEADER 'x'
#define RECORD_SIZE ((uint64_t)20 * PAX_BLOCK)
#define NANOSECONDS 1000000000L

struct ustar {
    char name[100], mode[8], uid[8], gid[8], size[12], mtime[12], checksum[8], type;
    char link[100], magic[TMAGLEN], version[TVERSLEN], user[32], group[32], major[8], minor[8];
    char prefix[155], unused[12];
};
static_assert(sizeof(struct ustar) == PAX_BLOCK, "a header is one block");

void pax_write(struct pax *pax, const void *bytes, uint64_t length)
{
    static const char zeros[8 * PAX_BLOCK];

    pax->written += length;
    if (bytes) {
        (void)fwrite(bytes, 1, length, pax->out);
        return;
    }
    for (; length > 0 && !ferror(pax->out); length -= MIN(length, sizeof(zeros)))
        (void)fwrite(zeros, 1, MIN(length, sizeof(zeros)), pax->out);
}

void pax_pad(struct pax *pax)
{
    pax_write(pax, NULL, round_up(pax->written, PAX_BLOCK) - pax->written);
}

void pax_end(struct pax *pax)
{
    pax_write(pax, NULL, (uint64_t)2 * PAX_BLOCK);
    pax_write(pax, NULL, round_up(pax->written, RECORD_SIZE) - pax->written);
}

/* ---- Records: "LENGTH KEY=VALUE\n", where the length counts its own digits ---- */

static int add_record(struct pax *pax, const char *key, const void *value, size_t size)
{
    size_t rest = strlen(key) + size + strlen(" =\n");
    size_t length = rest + 1;
    while (rest + (size_t)snprintf(NULL, 0, "%zu", length) != length)
        length++;

    char *record = vec_append(&pax->records, 1, length);
    if (!record)
        return -ENOMEM;
    int head = snprintf(record, length, "%zu %s=", length, key);
    if (size > 0)
        memcpy(record + head, value, size);
    record[length - 1] = '\n';
    return 0;
}

static int add_text(struct pax *pax, const char *key, const char *text)
{
    return add_record(pax, key, text, strlen(text));
}

static int add_number(struct pax *pax, const char *key, uint64_t value)
{
    char text[24];
    (void)snprintf(text, sizeof(text), "%" PRIu64, value);
    return add_text(pax, key, text);
}

static int add_time(struct pax *pax, const char *key, struct timespec time)
{
    char text[48];
    /* Before 1970 a timespec counts its nanoseconds forwards, and a decimal fraction backwards. */
    if (time.tv_sec < 0 && time.tv_nsec > 0)
        (void)snprintf(text, sizeof(text), "-%lld.%09ld", -(time.tv_sec + 1LL),
                       NANOSECONDS - time.tv_nsec);
    else
        (void)snprintf(text, sizeof(text), "%lld.%09ld", (long long)time.tv_sec, time.tv_nsec);
    return add_text(pax, key, text);
}

static void print_acl_entry(FILE *text, const struct posix_acl_xattr_entry *entry)
{
    bool user = entry->e_tag == ACL_USER || entry->e_tag == ACL_USER_OBJ;
    bool group = entry->e_tag == ACL_GROUP || entry->e_tag == ACL_GROUP_OBJ;
    const char *others = entry->e_tag == ACL_MASK ? "mask:" : "other:";

    (void)fputs(user ? "user:" : group ? "group:" : others, text);
    if (entry->e_tag == ACL_USER || entry->e_tag == ACL_GROUP)
        (void)fprintf(text, "%u", entry->e_id);
    (void)fprintf(text, ":%c%c%c\n", entry->e_perm & ACL_READ ? 'r' : '-',
                  entry->e_perm & ACL_WRITE ? 'w' : '-', entry->e_perm & ACL_EXECUTE ? 'x' : '-');
}

static int add_acl(struct pax *pax, const char *key, const char *value, size_t size)
{
    char *text = NULL;
    size_t length = 0;
    FILE *stream = open_memstream(&text, &length);
    if (!stream)
        return -ENOMEM;

    struct posix_acl_xattr_entry entry;
    for (size_t at = sizeof(struct posix_acl_xattr_header); at + sizeof(entry) <= size;
         at += sizeof(entry)) {
        memcpy(&entry, value + at, sizeof(entry));
        print_acl_entry(stream, &entry);
    }
    int result = fclose(stream) == 0 ? add_record(pax, key, text, length) : -ENOMEM;
    free(text);
    return result;
}

int pax_add_xattr(struct pax *pax, const char *name, const void *value, size_t size)
{
    if (strcmp(name, XATTR_NAME_POSIX_ACL_ACCESS) == 0)
        TRY(add_acl(pax, "SCHILY.acl.access", value, size));
    if (strcmp(name, XATTR_NAME_POSIX_ACL_DEFAULT) == 0)
        TRY(add_acl(pax, "SCHILY.acl.default", value, size));

    char key[sizeof("SCHILY.xattr.") + (size_t)3 * XATTR_NAME_MAX];
    char *end = stpcpy(key, "SCHILY.xattr.");
    for (size_t i = 0; name[i] && i < XATTR_NAME_MAX; i++) {
        if (name[i] == '=' || name[i] == '%')
            end = stpcpy(end, name[i] == '=' ? "%3D" : "%25");
        else
            *end++ = name[i];
    }
    *end = '\0';
    return add_record(pax, key, value, size);
}

/* ---- Headers ---- */

/* False, leaving a zero, if the value does not fit. */
static bool set_octal(char *field, size_t size, uint64_t value)
{
    bool fits = value >> (3 * (size - 1)) == 0;
    (void)snprintf(field, size, "%0*" PRIo64, (int)size - 1, fits ? value : 0);
    return fits;
}

/* False, leaving the text cut short, if it does not fit. */
static bool set_text(char *field, size_t size, const char *text)
{
    size_t length = strnlen(text, size + 1);
    memcpy(field, text, MIN(length, size));
    return length <= size;
}

#define SET_OCTAL(field, value) set_octal(field, sizeof(field), value)
#define SET_TEXT(field, text) set_text(field, sizeof(field), text)

static void write_header(struct pax *pax, struct ustar *header)
{
    SET_TEXT(header->magic, TMAGIC);
    SET_TEXT(header->version, TVERSION);
    memset(header->checksum, ' ', sizeof(header->checksum));
    uint64_t sum = 0;
    for (size_t i = 0; i < sizeof(*header); i++)
        sum += ((const uint8_t *)header)[i];
    set_octal(header->checksum, sizeof(header->checksum) - 1, sum);
    pax_write(pax, header, sizeof(*header));
}

static void write_records(struct pax *pax)
{
    struct ustar header = {.name = PAX_SIGNATURE, .type = EXTENDED_HEADER};
    SET_OCTAL(header.mode, 0644);
    SET_OCTAL(header.uid, 0);
    SET_OCTAL(header.gid, 0);
    SET_OCTAL(header.mtime, 0);
    SET_OCTAL(header.size, pax->records.count);
    write_header(pax, &header);
    pax_write(pax, pax->records.items, pax->records.count);
    pax_pad(pax);
    pax->records.count = 0;
}

static int set_names(struct pax *pax, struct ustar *header, const struct pax_member *member)
{
    if (member->link && !SET_TEXT(header->link, member->link))
        TRY(add_text(pax, "linkpath", member->link));
    if (!member->sparse)
        return SET_TEXT(header->name, member->path) ? 0 : add_text(pax, "path", member->path);

    /* A tar that knows nothing of holes must not leave the packed form under the real name. */
    (void)snprintf(header->name, sizeof(header->name), "./GNUSparseFile.0/%" PRIu64, pax->written);
    TRY(add_number(pax, "GNU.sparse.major", 1));
    TRY(add_number(pax, "GNU.sparse.minor", 0));
    TRY(add_text(pax, "GNU.sparse.name", member->path));
    return add_number(pax, "GNU.sparse.realsize", member->size_with_holes);
}

int pax_header(struct pax *pax, const struct pax_member *member)
{
    struct ustar header = {.type = member->type};

    /* GNU tar reads the size of a member with holes wrongly unless this record comes first. */
    if (!SET_OCTAL(header.size, member->stored))
        TRY(add_number(pax, "size", member->stored));
    TRY(set_names(pax, &header, member));
    if (!SET_OCTAL(header.uid, member->uid))
        TRY(add_number(pax, "uid", member->uid));
    if (!SET_OCTAL(header.gid, member->gid))
        TRY(add_number(pax, "gid", member->gid));
    SET_OCTAL(header.mode, member->mode & 07777);
    SET_OCTAL(header.mtime, (uint64_t)member->mtime.tv_sec);
    SET_OCTAL(header.major, member->major);
    SET_OCTAL(header.minor, member->minor);
    TRY(add_time(pax, "mtime", member->mtime));
    TRY(add_time(pax, "atime", member->atime));
    write_records(pax);
    write_header(pax, &header);
    return 0;
}
