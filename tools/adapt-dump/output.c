#include <fcntl.h>
#include <libgen.h>
#include <stdlib.h>
#include <unistd.h>

#include "dump.h"
#include "output.h"

static int cannot_write(const struct output *output, int cause, struct error *error)
{
    return error_set(error, -cause, "cannot write %s: %s; choose another place",
                     output->stream == stdout ? "to standard output" : ESCAPED(output->name),
                     strerror(cause));
}

static bool is_standard_output(const struct stat *file)
{
    struct stat out;
    return fstat(STDOUT_FILENO, &out) == 0 && out.st_dev == file->st_dev &&
           out.st_ino == file->st_ino;
}

static bool has_magic_at(int fd, uint64_t offset)
{
    char magic[sizeof(POOL_MAGIC)];
    return pread(fd, magic, sizeof(magic), (off_t)offset) == sizeof(magic) &&
           memcmp(magic, POOL_MAGIC, sizeof(magic)) == 0;
}

static int check_replaceable(const struct output *output, bool force, struct error *error)
{
    int fd = open(output->name, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return cannot_write(output, errno, error);
    char start[64];
    ssize_t length = read(fd, start, sizeof(start));
    bool is_ours = length == 0 || (length > 0 && dump_is_own_output(start, (size_t)length));
    bool is_pool = has_magic_at(fd, POOL_SUPER_AT) || has_magic_at(fd, POOL_TWIN_DISTANCE);
    close(fd);

    if (!is_ours && is_pool)
        return error_set(error, -EEXIST,
                         "%s is a pool, and is never overwritten; the file to write comes first, "
                         "and the pool after it",
                         ESCAPED(output->name));
    if (!is_ours && !force)
        return error_set(error, -EEXIST,
                         "%s exists, and adapt-dump did not write it; choose another name, or "
                         "replace it with --force",
                         ESCAPED(output->name));
    return 0;
}

static int open_temporary(struct output *output, mode_t mode, struct error *error)
{
    char folder[PATH_MAX];
    if (!realpath(output->name, output->final))
        (void)snprintf(output->final, sizeof(output->final), "%s", output->name);
    memcpy(folder, output->final, sizeof(folder));
    if (strlen(output->name) >= PATH_MAX ||
        snprintf(output->temporary, PATH_MAX, "%s/.adapt-dump.XXXXXX", dirname(folder)) >= PATH_MAX)
        return cannot_write(output, ENAMETOOLONG, error);

    int fd = mkostemp(output->temporary, O_CLOEXEC);
    if (fd < 0)
        return cannot_write(output, errno, error);
    mode_t mask = umask(0);
    umask(mask);
    (void)fchmod(fd, mode & ~mask); /* some file systems have no modes */
    output->stream = fdopen(fd, "w");
    if (output->stream)
        return 0;
    close(fd);
    unlink(output->temporary);
    return cannot_write(output, ENOMEM, error);
}

int output_open(struct output *output, const char *name, mode_t mode, bool force,
                struct error *error)
{
    struct stat file;
    bool exists = stat(name, &file) == 0;

    *output = (struct output){.name = name};
    if (strcmp(name, "-") == 0 || (exists && is_standard_output(&file))) {
        output->stream = stdout;
        return 0;
    }
    if (exists && (S_ISREG(file.st_mode) || S_ISBLK(file.st_mode)))
        TRY(check_replaceable(output, force, error));
    if (!exists || S_ISREG(file.st_mode))
        return open_temporary(output, mode, error);
    output->stream = fopen(name, "we");
    return output->stream ? 0 : cannot_write(output, errno, error);
}

int output_close(struct output *output, bool complete, struct error *error)
{
    /* The stream has forgotten why it failed; one more byte asks again. */
    if (ferror(output->stream))
        (void)putc('\n', output->stream);
    int cause = fflush(output->stream) != 0 ? errno : ferror(output->stream) ? EIO : 0;
    int result = cause ? cannot_write(output, cause, error) : 0;

    if (output->stream != stdout && fclose(output->stream) != 0 && result == 0)
        result = cannot_write(output, errno, error);
    output->stream = NULL;
    if (!output->temporary[0])
        return result;
    if (complete && result == 0 && rename(output->temporary, output->final) < 0)
        result = cannot_write(output, errno, error);
    if (!complete || result < 0)
        unlink(output->temporary);
    return result;
}
