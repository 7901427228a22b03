/* Mount options: our own, the generic ones, and those that only mount(8) and systemd act on. */
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <unistd.h>

#include "cache.h"
#include "daemon.h"

#define COMMIT_SECONDS_MAX 3600
#define ATIME_FLAGS (MS_NOATIME | MS_RELATIME | MS_STRICTATIME)
#define NAME_LENGTH_MAX 32

static const char *const cache_names[] = {
    [CACHE_THROUGH] = "through", [CACHE_BACK] = "back", [CACHE_NONE] = "none"};

static const struct generic_option {
    const char *name;
    unsigned long clear, set;
} generic_options[] = {
    {"ro", 0, MS_RDONLY},
    {"rw", MS_RDONLY, 0},
    {"nosuid", 0, MS_NOSUID},
    {"suid", MS_NOSUID, 0},
    {"nodev", 0, MS_NODEV},
    {"dev", MS_NODEV, 0},
    {"noexec", 0, MS_NOEXEC},
    {"exec", MS_NOEXEC, 0},
    {"sync", 0, MS_SYNCHRONOUS},
    {"async", MS_SYNCHRONOUS, 0},
    {"dirsync", 0, MS_DIRSYNC},
    {"noatime", ATIME_FLAGS, MS_NOATIME},
    {"atime", MS_NOATIME, 0},
    {"relatime", ATIME_FLAGS, MS_RELATIME},
    {"norelatime", MS_RELATIME, 0},
    {"strictatime", ATIME_FLAGS, MS_STRICTATIME},
    {"nostrictatime", MS_STRICTATIME, 0},
    {"nodiratime", 0, MS_NODIRATIME},
    {"diratime", MS_NODIRATIME, 0},
    {"nosymfollow", 0, MS_NOSYMFOLLOW},
    {"symfollow", MS_NOSYMFOLLOW, 0},
    {"remount", 0, MS_REMOUNT},
};

/* Meant for mount(8) or systemd, or asking for what is always so. */
static const char *const ignored_patterns[] = {
    "defaults",  "auto",       "noauto",   "nofail",     "_netdev",
    "user",      "nouser",     "users",    "owner",      "group",
    "user=*",    "comment=*",  "[xX]-*",   "helper=*",   "uhelper=*",
    "lazytime",  "nolazytime", "iversion", "noiversion", "silent",
    "loud",      "nomand",     "acl",      "user_xattr", "default_permissions",
    "user_id=*", "group_id=*", "seclabel"};

const char *cache_mode_name(enum cache_mode mode)
{
    return cache_names[mode];
}

void mount_options_init(struct mount_options *options)
{
    /* As with any other file system, root's mount honours setuid bits and devices. */
    *options = (struct mount_options){.flags = geteuid() == 0 ? 0 : MS_NOSUID | MS_NODEV};
}

/* ---- Our own options. Their errors say what is wrong with the value. ---- */

static int parse_amount(const char *value, uint64_t *out, struct error *error)
{
    TRY(size_parse(value, out, error));
    return *out > 0 ? 0 : error_set(error, -EINVAL, "the size is zero; give one such as 4G");
}

static int parse_switch(const char *value, bool *off, struct error *error)
{
    *off = strcmp(value, "off") == 0;
    return *off || strcmp(value, "on") == 0 ? 0 : error_set(error, -EINVAL, "choose on or off");
}

static int set_size(struct mount_options *options, const char *value, struct error *error)
{
    return parse_amount(value, &options->size, error);
}

static int set_cache_size(struct mount_options *options, const char *value, struct error *error)
{
    options->cache_size = 0;
    options->cache_unmanaged = strcmp(value, "kernel") == 0;
    if (options->cache_unmanaged || strcmp(value, "auto") == 0)
        return 0;
    TRY(size_parse(value, &options->cache_size, error));
    if (options->cache_size < CACHE_SIZE_MIN)
        return error_set(error, -EINVAL, "that is too little; give at least %s, or auto or kernel",
                         SIZE_TEXT(CACHE_SIZE_MIN));
    return 0;
}

static int set_small_size(struct mount_options *options, const char *value, struct error *error)
{
    return parse_amount(value, &options->small_size, error);
}

static int set_classes(struct mount_options *options, const char *value, struct error *error)
{
    return parse_switch(value, &options->classes_off, error);
}

static int set_sans(struct mount_options *options, const char *value, struct error *error)
{
    return parse_switch(value, &options->sans_off, error);
}

static int set_poll(struct mount_options *options, const char *value, struct error *error)
{
    return parse_switch(value, &options->poll_off, error);
}

static int set_cache(struct mount_options *options, const char *value, struct error *error)
{
    for (unsigned mode = 0; mode < COUNT_OF(cache_names); mode++) {
        if (strcmp(value, cache_names[mode]) == 0) {
            options->cache = mode;
            return 0;
        }
    }
    return error_set(error, -EINVAL, "choose through, back or none");
}

static bool parse_decimal(const char *value, const char *allowed, double min, double max,
                          double *out)
{
    char *end;

    *out = strtod(value, &end);
    return value[strspn(value, allowed)] == '\0' && *end == '\0' && *out >= min && *out <= max;
}

static int set_commit(struct mount_options *options, const char *value, struct error *error)
{
    double seconds;

    if (!parse_decimal(value, "0123456789.", 0.001, COMMIT_SECONDS_MAX, &seconds))
        return error_set(error, -EINVAL, "give a number of seconds from 0.001 to %d",
                         COMMIT_SECONDS_MAX);
    options->commit_ms = (unsigned)(seconds * 1000 + 0.5);
    return 0;
}

static int set_threads(struct mount_options *options, const char *value, struct error *error)
{
    double count;

    if (!parse_decimal(value, "0123456789", 1, DAEMON_THREADS_MAX, &count))
        return error_set(error, -EINVAL, "give a whole number from 1 to %d", DAEMON_THREADS_MAX);
    options->threads = (unsigned)count;
    return 0;
}

static const struct valued_option {
    const char *name;
    const char *example;
    int (*set)(struct mount_options *options, const char *value, struct error *error);
} valued_options[] = {
    {"size", "4G", set_size},
    {"cache", "through", set_cache},
    {"cache_size", "1G", set_cache_size},
    {"small_size", "18K", set_small_size},
    {"classes", "off", set_classes},
    {"commit", "5", set_commit},
    {"sans", "off", set_sans},
    {"threads", "4", set_threads},
    {"poll", "off", set_poll},
};

static const struct flag_option {
    const char *name;
    size_t field;
} flag_options[] = {
    {"allow_other", offsetof(struct mount_options, allow_other)},
    {"auto_unmount", offsetof(struct mount_options, auto_unmount)},
    {"debug", offsetof(struct mount_options, debug)},
};

/* ---- Unknown options ---- */

struct guess {
    const char *typed;
    size_t length;
    const char *best;
    size_t distance;
};

/* Keeps the known name that the fewest edits make of what was typed. */
static void consider(struct guess *guess, const char *name)
{
    size_t row[NAME_LENGTH_MAX + 1];

    for (size_t j = 0; j <= guess->length; j++)
        row[j] = j;
    for (size_t i = 0; name[i]; i++) {
        size_t diagonal = row[0]++;
        for (size_t j = 1; j <= guess->length; j++) {
            size_t replace = diagonal + (name[i] != guess->typed[j - 1]);
            diagonal = row[j];
            row[j] = MIN(replace, MIN(row[j], row[j - 1]) + 1);
        }
    }
    if (row[guess->length] < guess->distance) {
        guess->distance = row[guess->length];
        guess->best = name;
    }
}

static int refuse_unknown(const char *option, struct error *error)
{
    size_t length = MIN(strcspn(option, "="), NAME_LENGTH_MAX);
    struct guess guess = {.typed = option, .length = length, .distance = length < 4 ? 2 : 3};

    if (strcmp(option, "allow_root") == 0)
        return error_set(error, -EINVAL,
                         "option 'allow_root' cannot be kept to, as the kernel serves cached files "
                         "without asking; use allow_other and the modes of the files");
    for (size_t i = 0; i < COUNT_OF(valued_options); i++)
        consider(&guess, valued_options[i].name);
    for (size_t i = 0; i < COUNT_OF(flag_options); i++)
        consider(&guess, flag_options[i].name);
    for (size_t i = 0; i < COUNT_OF(generic_options); i++)
        consider(&guess, generic_options[i].name);
    for (size_t i = 0; i < COUNT_OF(ignored_patterns); i++)
        if (!strchr(ignored_patterns[i], '*'))
            consider(&guess, ignored_patterns[i]);
    if (guess.best && guess.distance == 0)
        return error_set(error, -EINVAL, "option '%s' takes no value; write just '%s'",
                         ESCAPED(option), guess.best);
    if (guess.best)
        return error_set(error, -EINVAL, "unknown option '%s'; did you mean '%s'?", ESCAPED(option),
                         guess.best);
    return error_set(error, -EINVAL, "unknown option '%s'; `adaptfs --help` lists the options",
                     ESCAPED(option));
}

/* ---- The list. Each take_ function gives 1 if the option was of its kind. ---- */

static int take_valued(struct mount_options *options, const char *option, struct error *error)
{
    size_t length = strcspn(option, "=");

    for (size_t i = 0; i < COUNT_OF(valued_options); i++) {
        const struct valued_option *known = &valued_options[i];
        struct error cause;

        if (strlen(known->name) != length || strncmp(option, known->name, length) != 0)
            continue;
        if (!option[length] || !option[length + 1])
            return error_set(error, -EINVAL, "option '%s' needs a value, as in %s=%s", known->name,
                             known->name, known->example);
        if (known->set(options, option + length + 1, &cause) < 0)
            return error_set(error, -EINVAL, "option '%s': %s", ESCAPED(option), cause.text);
        return 1;
    }
    return 0;
}

static int take_plain(struct mount_options *options, const char *option)
{
    for (size_t i = 0; i < COUNT_OF(generic_options); i++) {
        if (strcmp(option, generic_options[i].name) == 0) {
            options->flags = (options->flags & ~generic_options[i].clear) | generic_options[i].set;
            return 1;
        }
    }
    for (size_t i = 0; i < COUNT_OF(flag_options); i++) {
        if (strcmp(option, flag_options[i].name) == 0) {
            *(bool *)((char *)options + flag_options[i].field) = true;
            return 1;
        }
    }
    for (size_t i = 0; i < COUNT_OF(ignored_patterns); i++)
        if (fnmatch(ignored_patterns[i], option, 0) == 0)
            return 1;
    return 0;
}

static int take_label(struct mount_options *options, const char *option, struct error *error)
{
    size_t used = strlen(options->labels);

    if (fnmatch("?(fs|def|root)context=*", option, FNM_EXTMATCH) != 0)
        return 0;
    if (used + 1 + strlen(option) >= sizeof(options->labels))
        return error_set(error, -EINVAL,
                         "option '%s' is too long; the limit for all contexts is %zu bytes",
                         ESCAPED(option), sizeof(options->labels) - 2);
    (void)snprintf(options->labels + used, sizeof(options->labels) - used, ",%s", option);
    return 1;
}

static int take_option(struct mount_options *options, const char *option, bool sloppy,
                       struct error *error)
{
    int taken = take_valued(options, option, error);

    if (taken == 0)
        taken = take_plain(options, option);
    if (taken == 0)
        taken = take_label(options, option, error);
    return taken != 0 || sloppy ? taken : refuse_unknown(option, error);
}

/*
 * A comma in quotes ends no option, and nor does one between digits in a size: "size=1,5G" is one
 * ambiguous size to refuse, and not a size of one byte.
 */
static size_t option_length(const char *list)
{
    bool quoted = false;
    bool is_number =
        fnmatch("@(size|cache_size|small_size|commit|threads)=*", list, FNM_EXTMATCH) == 0;
    size_t length = 0;

    for (; list[length]; length++) {
        char next = list[length + 1];
        quoted ^= list[length] == '"';
        if (list[length] == ',' && !quoted && !(is_number && next >= '0' && next <= '9'))
            break;
    }
    return length;
}

int mount_options_parse(struct mount_options *options, const char *list, bool sloppy,
                        struct error *error)
{
    while (*list) {
        size_t length = option_length(list);
        char *option = strndup(list, length);
        if (!option)
            return error_set(error, -ENOMEM, "out of memory while reading the options");
        int result = length > 0 ? take_option(options, option, sloppy, error) : 0;
        free(option);
        TRY(result);
        list += length + (list[length] == ',');
    }
    return 0;
}
