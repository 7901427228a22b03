/* What the commands that use libadapt share. */
#include <stdio.h>
#include <string.h>

#include "library_tool.h"

bool tool_has_verb(int argc, char **argv, const char *verb)
{
    return argc > 1 && strcmp(argv[1], verb) == 0;
}

int tool_unknown_verb(int argc, char **argv, struct error *error)
{
    if (argc < 2)
        return COMMAND_MISUSED;
    return error_set(error, COMMAND_MISUSED, "unknown action '%s'", ESCAPED(argv[1]));
}

int tool_parse(int argc, char **argv, struct tool_line *line, struct error *error)
{
    int next = 2;
    while (next < argc && argv[next][0] == '-' && strcmp(argv[next++], "--") != 0) {
        size_t option = 0;
        while (line->options[option] && strcmp(argv[next - 1], line->options[option]) != 0)
            option++;
        if (!line->options[option])
            return error_set(error, COMMAND_MISUSED, "unknown option '%s'",
                             ESCAPED(argv[next - 1]));
        line->given[option] = true;
    }
    line->operands = argv + next;
    line->count = argc - next;
    if (line->count < line->min || line->count > line->max)
        return error_set(error, COMMAND_MISUSED, "too %s arguments for '%s'",
                         line->count < line->min ? "few" : "many", argv[1]);
    return 0;
}

int tool_open(const char *path, unsigned flags, adapt_pool **pool, struct error *error)
{
    adapt_message message;
    int result = adapt_open(path, &(adapt_options){.flags = flags}, pool, &message);
    return result < 0 ? error_set(error, result, "%s", message.text) : 0;
}

int tool_close(adapt_pool *pool, int result, struct error *error)
{
    int closed = adapt_close(pool);
    if (closed < 0 && result >= 0)
        return error_set(error, closed, "cannot make the change durable: %s",
                         adapt_strerror(closed));
    return result;
}

int tool_append_text(struct vec *text, adapt_bytes bytes, char after)
{
    TRY(vec_reserve(text, 1, TEXT_ESCAPED_SIZE(bytes.size)));
    char *end = (char *)text->items + text->count;
    size_t length = strlen(text_escape(end, TEXT_ESCAPED_SIZE(bytes.size), bytes.data, bytes.size));
    end[length] = after;
    text->count += length + 1;
    return 0;
}

int tool_print(struct vec *text, struct error *error)
{
    size_t size = text->count;
    text->count = 0;
    if (size > 0 && fwrite(text->items, 1, size, stdout) != size)
        return error_set(error, -EIO, "cannot write to standard output: %s", strerror(errno));
    return 0;
}
