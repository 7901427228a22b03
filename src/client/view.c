/* Answering stat and reads inside the process, from the pool's own metadata. */
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>

#include "client_private.h"

#define NANOSECONDS 1000000000

static int open_layers(struct fs *fs, int keys_fd)
{
    TRY(journal_attach(fs->store.pool, keys_fd, &fs->store.journal));
    TRY(graph_open(&fs->store, NULL, &fs->graph, NULL));
    TRY(names_open(&fs->store, fs->graph, &(struct names_options){.observer = true}, &fs->names));
    return data_open(&fs->store, fs->graph, &(struct data_options){.manual = true}, &fs->data);
}

void view_open(struct client *client, int keys_fd)
{
    client->view = calloc(1, sizeof(*client->view));
    if (!client->view)
        return;
    client->view->store.pool = client->port.pool;
    if (open_layers(client->view, keys_fd) < 0)
        view_close(client);
}

void view_close(struct client *client)
{
    struct fs *fs = client->view;
    if (!fs)
        return;
    data_close(fs->data);
    names_close(fs->names);
    graph_close(fs->graph);
    if (fs->store.journal)
        journal_drop(fs->store.journal);
    free(fs);
    client->view = NULL;
}

/* ---- Where the mount is ---- */

struct search {
    dev_t device;
    struct client_place *place;
    unsigned found;
};

static int note_place(void *context, const struct control_mount *mount)
{
    struct search *search = context;
    struct client_place *place = search->place;
    if (mount->device != search->device)
        return 0;
    place->length = strlen(mount->point);
    if (search->found++ || strcmp(mount->root, "/") != 0 || place->length < 2 ||
        place->length >= sizeof(place->point))
        return -EAGAIN;
    memcpy(place->point, mount->point, place->length + 1);
    place->read_only = mount->read_only;
    return 0;
}

/* The mounts at or below the place, which should be just the one. */
static unsigned count_mounts_within(const struct client_place *place)
{
    FILE *table = setmntent("/proc/self/mounts", "re");
    if (!table)
        return 0;
    unsigned count = 0;
    struct mntent entry;
    char strings[3 * PATH_MAX];
    while (getmntent_r(table, &entry, strings, sizeof(strings))) {
        const char *point = entry.mnt_dir;
        count += strncmp(point, place->point, place->length) == 0 &&
                 (point[place->length] == '\0' || point[place->length] == '/');
    }
    endmntent(table);
    return count;
}

int client_find_place(const struct client *client, struct client_place *place)
{
    struct search search = {.device = client->device, .place = place};
    if (!client->view || !client->shares_namespaces ||
        control_each_mount(note_place, &search) != 0 || !search.found)
        return -EAGAIN;
    return count_mounts_within(place) == 1 ? 0 : -EAGAIN;
}

/* ---- Looking up ---- */

/* The length of a path of ordinary names with single slashes between them, or else 0. */
static size_t plain_length(const char *path)
{
    for (const char *name = path;;) {
        const char *end = strchrnul(name, '/');
        size_t length = (size_t)(end - name);
        bool dots = name[0] == '.' && (length == 1 || (length == 2 && name[1] == '.'));
        if (length == 0 || length > FS_NAME_MAX || dots)
            return 0;
        if (*end == '\0')
            return (size_t)(end - path);
        name = end + 1;
    }
}

static int resolve(struct fs *fs, struct tx *tx, const struct client_query *query, size_t length,
                   struct fs_attr *attr)
{
    struct names_reach reach;
    /* A directory that has been removed gives an error here, which is a doubt like any other. */
    int result = names_resolve(fs->names, tx, query->directory, query->path, length, &reach);
    TRY(result == -ENOENT ? -EAGAIN : result);
    if (reach.gate.v != GATE_OPEN.v && (reach.gate.v != query->uid || query->uid >= GATE_UNKNOWN.v))
        return -EAGAIN;
    if (reach.length < length)
        return reach.entry.type == DT_DIR ? -ENOENT : -EAGAIN;
    if (reach.entry.type == DT_LNK && query->follow)
        return -EAGAIN;
    return fs_getattr_in(fs, tx, reach.entry.inode, attr);
}

int client_look_up(struct client *client, const struct client_query *query, struct stat *status,
                   struct fs_attr *attr)
{
    struct fs *fs = client->view;
    size_t length = plain_length(query->path);
    if (!fs || length == 0 || length >= PATH_MAX / 2)
        return -EAGAIN;
    int result = TX_READ(fs->store.journal, tx, resolve(fs, tx, query, length, attr));
    /* Another owner would change the pool without changing the versions that were watched. */
    if (!direct_owner_lives(client->port.board))
        return -EAGAIN;
    if (result < 0 || attr->leased)
        return result == -ENOENT ? result : -EAGAIN;
    fs_attr_to_stat(attr, status);
    status->st_dev = client->device;
    return 0;
}

/* Run by run: the data layer's own reads would build regions, which no commit here retires. */
static int glance_in(struct data *data, struct tx *tx, snode_id inode, uint64_t offset,
                     uint8_t *out, size_t length)
{
    struct data_info info;
    TRY(data_stat(data, tx, inode, &info));
    if (info.leased)
        return -EBUSY;
    uint64_t end = offset < info.size ? offset + MIN(length, info.size - offset) : offset;
    for (uint64_t at = offset; out && at < end;) {
        struct data_run run;
        TRY(data_run_at(data, tx, inode, at / POOL_PAGE, divide_up(end, POOL_PAGE), &run));
        uint64_t part = MIN(end, (run.page + run.pages) * POOL_PAGE) - at;
        if (run.state == DATA_WRITTEN)
            copy_racy(out + (at - offset), tx->pool->data + run.at.v + at % POOL_PAGE, part);
        else
            memset(out + (at - offset), 0, part);
        at += part;
    }
    return (int)(end - offset);
}

ssize_t client_glance(struct client *client, snode_id inode, uint64_t offset, void *out,
                      size_t length)
{
    struct fs *fs = client->view;
    if (!fs || length > INT_MAX)
        return -EAGAIN;
    int count = TX_READ(fs->store.journal, tx, glance_in(fs->data, tx, inode, offset, out, length));
    if (!client_is_usable(client) || (count < 0 && count != -EBUSY))
        return -EAGAIN;
    return out ? direct_traffic_count(client->port.traffic, TRAFFIC_READ, count) : count;
}

static void raise_time(struct timespec *time, struct timespec to)
{
    if (time->tv_sec < to.tv_sec || (time->tv_sec == to.tv_sec && time->tv_nsec < to.tv_nsec))
        *time = to;
}

int client_describe(struct client *client, struct direct_file *file, struct stat *status)
{
    struct fs *fs = client->view;
    struct fs_attr attr;
    struct direct_status own;
    if (!fs || !client->shares_namespaces ||
        TX_READ(fs->store.journal, tx, fs_getattr_in(fs, tx, file->inode, &attr)) < 0 ||
        direct_file_status(file, &own) < 0 || own.kind != LEASE_WRITE)
        return -EAGAIN;

    attr.size = own.size;
    attr.blocks = own.pages * (POOL_PAGE / S_BLKSIZE);
    struct timespec written = {(time_t)(own.time / NANOSECONDS), (long)(own.time % NANOSECONDS)};
    if (own.time) {
        attr.mtime = written;
        raise_time(&attr.ctime, written);
    }
    fs_attr_to_stat(&attr, status);
    status->st_dev = client->device;
    return 0;
}
