/* The adaptfs mounts in the kernel's mount table. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "control.h"

int control_device_of(int fd, const char *path, dev_t *device)
{
    struct statx status;

    if ((fd >= 0 ? statx(fd, "", AT_STATX_DONT_SYNC | AT_EMPTY_PATH, 0, &status)
                 : statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, 0, &status)) < 0)
        return -errno;
    *device = makedev(status.stx_dev_major, status.stx_dev_minor);
    return 0;
}

static bool is_octal(char digit)
{
    return digit >= '0' && digit <= '7';
}

/* The kernel writes spaces and other awkward bytes as \ooo. */
static char *unescape(char *text)
{
    char *out = text;

    for (const char *in = text; *in; in++) {
        if (in[0] == '\\' && is_octal(in[1]) && is_octal(in[2]) && is_octal(in[3])) {
            *out++ = (char)((in[1] - '0') << 6 | (in[2] - '0') << 3 | (in[3] - '0'));
            in += 3;
        } else {
            *out++ = *in;
        }
    }
    *out = '\0';
    return text;
}

static bool split_fields(char *text, char **fields, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (!(fields[i] = strsep(&text, " \n")))
            return false;
    return true;
}

/* A line is: ID PARENT MAJOR:MINOR ROOT POINT OPTIONS [TAG...] - TYPE SOURCE SUPER_OPTIONS */
static bool parse_line(char *line, struct control_mount *mount)
{
    char *head[6], *tail[3], *minor_text;
    char *separator = strstr(line, " - ");

    if (!separator || !split_fields(separator + 3, tail, COUNT_OF(tail)) ||
        strcmp(tail[0], CONTROL_FS_TYPE) != 0 || !split_fields(line, head, COUNT_OF(head)))
        return false;
    const char *owner = strstr(tail[2], ",user_id=");
    unsigned major_number = (unsigned)strtoul(head[2], &minor_text, 10);
    if (!owner || *minor_text != ':')
        return false;
    *mount = (struct control_mount){
        .device = makedev(major_number, (unsigned)strtoul(minor_text + 1, NULL, 10)),
        .owner = (uid_t)strtoul(owner + strlen(",user_id="), NULL, 10),
        .point = unescape(head[4]),
        .root = unescape(head[3]),
        .pool = unescape(tail[1]),
        .read_only = strncmp(head[5], "ro", 2) == 0 || strncmp(tail[2], "ro", 2) == 0,
    };
    return true;
}

int control_each_mount(int (*visit)(void *context, const struct control_mount *mount),
                       void *context)
{
    FILE *table = fopen("/proc/self/mountinfo", "re");
    if (!table)
        return -errno;

    char *line = NULL;
    size_t capacity = 0;
    int result = 0;
    while (result == 0 && getline(&line, &capacity, table) > 0) {
        struct control_mount mount;
        if (parse_line(line, &mount))
            result = visit(context, &mount);
    }
    free(line);
    (void)fclose(table);
    return result;
}
