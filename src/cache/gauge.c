/* How much memory the process's cgroups, of either version, and the machine leave for files' pages.
 */
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cache.h"

#define TEXT_SIZE 4096

/* What the two versions call the same things. */
struct dialect {
    const char *type, *limits[2], *usage, *file_pages[2];
};

static const struct dialect VERSION_1 = {"cgroup",
                                         {"memory.limit_in_bytes"},
                                         "memory.usage_in_bytes",
                                         {"total_active_file", "total_inactive_file"}};
static const struct dialect VERSION_2 = {
    "cgroup2", {"memory.max", "memory.high"}, "memory.current", {"active_file", "inactive_file"}};

struct memory_gauge {
    char proc[PATH_MAX];
    const struct dialect *dialect; /* NULL without a memory cgroup that can be seen */
    char folder[PATH_MAX];
    size_t top_length; /* of the part of `folder` that is the mount point */
};

/* Empty if the file cannot be read. */
static const char *read_text(const char *folder, const char *name, char out[static TEXT_SIZE])
{
    char path[PATH_MAX + 32];
    (void)snprintf(path, sizeof(path), "%s/%s", folder, name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? 0 : read(fd, out, TEXT_SIZE - 1);
    if (fd >= 0)
        close(fd);
    out[MAX(length, 0)] = '\0';
    return out;
}

static uint64_t number_in(const char *text, uint64_t otherwise)
{
    char *end;
    uint64_t number = strtoull(text, &end, 10);
    return end == text ? otherwise : number;
}

/* The number on the line that starts with this word. */
static uint64_t field(const char *text, const char *word, uint64_t otherwise)
{
    size_t length = strlen(word);
    for (const char *at = text; (at = strstr(at, word)); at += length)
        if ((at == text || at[-1] == '\n') && at[length] == ' ')
            return number_in(at + length, otherwise);
    return otherwise;
}

/* ---- Finding the cgroup ---- */

static bool lists_memory(char *list)
{
    for (const char *word; (word = strsep(&list, ",\n"));)
        if (strcmp(word, "memory") == 0)
            return true;
    return false;
}

static FILE *open_own(const struct memory_gauge *gauge, const char *name)
{
    char path[PATH_MAX + 32];
    (void)snprintf(path, sizeof(path), "%s/self/%s", gauge->proc, name);
    return fopen(path, "re");
}

/* Where both versions are mounted, a controller that version 1 has is missing from version 2. */
static const struct dialect *find_membership(const struct memory_gauge *gauge,
                                             char out[static PATH_MAX])
{
    const struct dialect *dialect = NULL;
    FILE *file = open_own(gauge, "cgroup");
    char line[PATH_MAX];
    while (file && dialect != &VERSION_1 && fgets(line, sizeof(line), file)) {
        char *rest = line;
        (void)strsep(&rest, ":");
        char *controllers = strsep(&rest, ":");
        bool unified = rest && !*controllers;
        if (!rest || !(unified || lists_memory(controllers)))
            continue;
        dialect = unified ? &VERSION_2 : &VERSION_1;
        (void)snprintf(out, PATH_MAX, "%s", strsep(&rest, "\n"));
    }
    if (file)
        (void)fclose(file);
    return dialect;
}

/* The table of mounts writes spaces and backslashes as octal escapes. */
static char *unescape(char *text)
{
    char *to = text;
    for (const char *from = text; *from; from++) {
        bool escaped = from[0] == '\\' && strspn(from + 1, "01234567") >= 3;
        *to++ =
            escaped ? (char)((from[1] - '0') * 64 + (from[2] - '0') * 8 + from[3] - '0') : *from;
        from += escaped ? 3 : 0;
    }
    *to = '\0';
    return text;
}

/* A container's mount may show only a part of the hierarchy, which its fourth field names. */
static bool try_mount(struct memory_gauge *gauge, const struct dialect *dialect, const char *own,
                      char *line)
{
    char *before[5], *after[3], *tail = strstr(line, " - ");
    if (!tail)
        return false;
    tail += strlen(" - ");
    for (size_t i = 0; i < COUNT_OF(after); i++)
        after[i] = strsep(&tail, " ");
    for (size_t i = 0; i < COUNT_OF(before); i++)
        before[i] = strsep(&line, " ");
    if (!before[4] || !after[2] || strcmp(after[0], dialect->type) != 0 ||
        (dialect == &VERSION_1 && !lists_memory(after[2])))
        return false;
    const char *root = unescape(before[3]), *point = unescape(before[4]);
    size_t shared = strcmp(root, "/") == 0 ? 0 : strlen(root);
    if (strncmp(own, root, shared) != 0 || (own[shared] != '/' && own[shared] != '\0'))
        return false;
    gauge->top_length = strlen(point);
    return snprintf(gauge->folder, sizeof(gauge->folder), "%s%s", point, own + shared) <
           (int)sizeof(gauge->folder);
}

int memory_gauge_open(const char *proc, struct memory_gauge **out)
{
    struct memory_gauge *gauge = calloc(1, sizeof(*gauge));
    char own[PATH_MAX], *line = NULL;
    size_t capacity = 0;
    if (!gauge)
        return -ENOMEM;
    (void)snprintf(gauge->proc, sizeof(gauge->proc), "%s", proc);
    const struct dialect *dialect = find_membership(gauge, own);
    FILE *mounts = dialect ? open_own(gauge, "mountinfo") : NULL;
    while (mounts && !gauge->dialect && getline(&line, &capacity, mounts) > 0)
        if (try_mount(gauge, dialect, own, line))
            gauge->dialect = dialect;
    free(line);
    if (mounts)
        (void)fclose(mounts);
    *out = gauge;
    return 0;
}

void memory_gauge_close(struct memory_gauge *gauge)
{
    free(gauge);
}

/* ---- Reading it ---- */

static uint64_t left_in(struct memory_room room)
{
    return room.limit - MIN(room.limit, room.taken);
}

static struct memory_room room_of_machine(const struct memory_gauge *gauge)
{
    char text[TEXT_SIZE];
    read_text(gauge->proc, "meminfo", text);
    uint64_t total = field(text, "MemTotal:", POOL_SIZE_MAX / KIB);
    uint64_t usable = field(text, "MemFree:", total) + field(text, "Active(file):", 0) +
                      field(text, "Inactive(file):", 0);
    return (struct memory_room){total * KIB, (total - MIN(total, usable)) * KIB};
}

/* Replaces `room` if this cgroup leaves less. */
static void consider(const struct dialect *dialect, const char *folder, bool is_top,
                     uint64_t machine, struct memory_room *room)
{
    char text[TEXT_SIZE];
    struct memory_room own = {.limit = UINT64_MAX};
    for (size_t i = 0; i < COUNT_OF(dialect->limits) && dialect->limits[i]; i++) {
        uint64_t limit = number_in(read_text(folder, dialect->limits[i], text), UINT64_MAX);
        own.limit = MIN(own.limit, limit);
    }
    /* Version 1 also tells of the ancestors that the mount does not show. */
    bool asks_above = is_top && dialect == &VERSION_1;
    if (own.limit >= machine && !asks_above)
        return;
    read_text(folder, "memory.stat", text);
    own.limit = MIN(own.limit, field(text, "hierarchical_memory_limit", UINT64_MAX));
    if (own.limit >= machine)
        return;
    uint64_t files =
        field(text, dialect->file_pages[0], 0) + field(text, dialect->file_pages[1], 0);
    uint64_t usage = number_in(read_text(folder, dialect->usage, text), 0);
    own.taken = usage - MIN(usage, files);
    if (left_in(own) < left_in(*room))
        *room = own;
}

struct memory_room memory_gauge_read(const struct memory_gauge *gauge)
{
    struct memory_room room = room_of_machine(gauge);
    uint64_t machine = room.limit;
    char folder[PATH_MAX];
    memcpy(folder, gauge->folder, sizeof(folder));
    for (bool is_top = !gauge->dialect; !is_top;) {
        char *slash = strrchr(folder + gauge->top_length, '/');
        is_top = !slash;
        consider(gauge->dialect, folder, is_top, machine, &room);
        if (slash)
            *slash = '\0';
    }
    return room;
}
