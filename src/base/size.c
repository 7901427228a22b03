/* Sizes as people type and read them. */
#include "base.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

static const char UNITS[] = "KMGTPE";

static const char *skip_spaces(const char *text)
{
    return text + strspn(text, " \t");
}

/* The power of two that a unit stands for, or -1. */
static int unit_shift(const char *unit)
{
    size_t length = strcspn(unit, " \t");
    if (*skip_spaces(unit + length) != '\0')
        return -1;
    if (length == 0 || (length == 1 && toupper((unsigned char)*unit) == 'B'))
        return 0;
    const char *letter = strchr(UNITS, toupper((unsigned char)*unit));
    bool known = length == 1 || (length == 2 && strncasecmp(unit + 1, "b", 1) == 0) ||
                 (length == 3 && strncasecmp(unit + 1, "ib", 2) == 0);
    return letter && known ? 10 * (int)(letter - UNITS + 1) : -1;
}

static int refuse(struct error *error, int code, const char *text, const char *cause)
{
    return error_set(error, code, "size '%s' %s; write it like 4G, 1.5G or 512M", ESCAPED(text),
                     cause);
}

int size_parse(const char *text, uint64_t *size, struct error *error)
{
    if (strchr(text, ','))
        return refuse(error, -EINVAL, text, "is ambiguous: a comma may mark decimals or thousands");
    unsigned __int128 digits = 0;
    uint64_t divisor = 1;
    bool any_digit = false;
    bool in_fraction = false;
    const char *next = skip_spaces(text);
    if (*next == '-')
        return refuse(error, -EINVAL, text, "is negative");
    for (; isdigit((unsigned char)*next) || (*next == '.' && !in_fraction); next++) {
        if (*next == '.') {
            in_fraction = true;
            continue;
        }
        any_digit = true;
        digits = digits * 10 + (unsigned)(*next - '0');
        if (in_fraction && (digits > UINT64_MAX || divisor > UINT64_MAX / 10))
            return refuse(error, -EINVAL, text, "has too many decimals");
        if (digits > UINT64_MAX)
            return refuse(error, -ERANGE, text, "is too large");
        if (in_fraction)
            divisor *= 10;
    }
    if (!any_digit)
        return refuse(error, -EINVAL, text, "does not start with a number");
    int shift = unit_shift(skip_spaces(next));
    if (shift < 0)
        return refuse(error, -EINVAL, text, "has a unit other than K, M, G, T, P or E");
    if (shift == 0 && in_fraction)
        return refuse(error, -EINVAL, text, "has decimals but no unit");
    unsigned __int128 bytes = (digits << shift) / divisor;
    if (bytes > UINT64_MAX)
        return refuse(error, -ERANGE, text, "is too large");
    *size = (uint64_t)bytes;
    return 0;
}

char *size_format(char out[static 24], uint64_t size)
{
    if (size < KIB) {
        (void)snprintf(out, 24, "%" PRIu64 " B", size);
        return out;
    }
    unsigned unit = (63U - (unsigned)__builtin_clzll(size)) / 10;
    uint64_t scale = (uint64_t)1 << (10 * unit);
    (void)snprintf(out, 24, "%.*f %ciB", size % scale ? 1 : 0, (double)size / (double)scale,
                   UNITS[unit - 1]);
    return out;
}
