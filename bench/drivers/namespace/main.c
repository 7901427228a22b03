/* Prints lines of "row side figure"; times are in microseconds for each operation. */
#include "namespace.h"

static unsigned count_from(const char *text)
{
    char *end;
    unsigned long count = strtoul(text, &end, 10);
    must(*end || count == 0 || count > 50000000 ? -EINVAL : 0, text);
    return (unsigned)count;
}

int main(int argc, char **argv)
{
    if (argc == 6 && strcmp(argv[1], "borders") == 0) {
        measure_borders(argv[2], argv[3], count_from(argv[4]), strtod(argv[5], NULL));
    } else if (argc == 4 && (strcmp(argv[1], "flat") == 0 || strcmp(argv[1], "tree") == 0)) {
        measure_scale(argv[2], argv[1][0] == 'f', count_from(argv[3]));
    } else {
        fputs("usage: namespace borders NEW_POOL SOURCE_TREE ROUNDS SECONDS_PER_HOT_SPOT\n"
              "       namespace flat|tree NEW_POOL ENTRIES\n",
              stderr);
        return 2;
    }
    return 0;
}
