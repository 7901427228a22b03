/* Vertices and arrows, as rows or as DOT. */
#include "dump_graph.h"

#define DOT_KEY_MAX 255

static const struct column arrow_columns[] = {
    {"source", -20}, {"target", -20}, {"type", -12}, {"form", -10}, {"number", 10}, {"key", 0}, {0},
};

const char *snode_type_name(const struct snode_head *head)
{
    if (head->kind == SNODE_INODE)
        return file_type_name(head->mode);
    return head->kind == SNODE_APPLICATION ? "application" : "system";
}

struct vertex vertex_of_snode(const struct snode *snode)
{
    struct vertex vertex = {.kind = snode_type_name(&snode->head),
                            .owner = snode->id,
                            .offset = snode->at.v,
                            .size = SNODE_SIZE};
    id_text(vertex.id, snode_node(snode->id));
    return vertex;
}

struct vertex vertex_of_node(const struct node *node)
{
    struct vertex vertex = {.kind = "node",
                            .owner = node_owner(node->id),
                            .offset = node_offset(node->id).v,
                            .size = node->size,
                            .tag = node->tag};
    id_text(vertex.id, node->id);
    return vertex;
}

struct arrow arrow_of_edge(const struct edge *edge)
{
    struct arrow arrow = {.type = edge->type,
                          .form = edge->form,
                          .number = edge->number,
                          .key = edge->key,
                          .key_size = edge->key_size};
    id_text(arrow.source, edge->source);
    id_text(arrow.target, edge->target);
    return arrow;
}

static size_t type_name(struct dump *dump, const struct arrow *arrow,
                        char name[static EDGE_TYPE_NAME_MAX + 1])
{
    int length = arrow->implied
                     ? snprintf(name, EDGE_TYPE_NAME_MAX, "%s", arrow->implied)
                     : DUMP_READ(dump, tx, edge_type_name(dump->fs->graph, tx, arrow->type, name));
    if (length < 0)
        length = snprintf(name, EDGE_TYPE_NAME_MAX, "#%" PRIu32, arrow->type);
    return (size_t)length;
}

/* ---- DOT ---- */

static bool is_dot(const struct dump *dump)
{
    return dump->query->format == DUMP_DOT;
}

/* Graphviz acts on backslashes and on HTML entities even in a quoted string. */
static void write_dot_text(FILE *out, const void *bytes, size_t length)
{
    char text[TEXT_ESCAPED_SIZE(DOT_KEY_MAX)];
    for (const char *at = text_escape(text, sizeof(text), bytes, MIN(length, DOT_KEY_MAX)); *at;
         at++) {
        if (*at == '"' || *at == '\\')
            (void)putc('\\', out);
        (void)putc(*at, out);
        if (*at == '&')
            (void)fputs("amp;", out);
    }
    if (length > DOT_KEY_MAX)
        (void)fputs("...", out);
}

static void write_dot_vertex(FILE *out, const struct vertex *vertex)
{
    bool is_snode = vertex->id[0] == '@' && strcmp(vertex->kind, "node") != 0;
    (void)fprintf(out, "  \"%s\" [label=\"%s\\n%s", vertex->id, vertex->id, vertex->kind);
    if (!is_snode && vertex->size)
        (void)fprintf(out, ", %s", SIZE_TEXT(vertex->size));
    if (vertex->tag)
        (void)fprintf(out, ", tag %" PRIu32, vertex->tag);
    (void)fprintf(out, "\", fillcolor=\"%s\"];\n",
                  is_snode               ? "#d9c9f0"
                  : vertex->id[0] == '@' ? "#f8d9b8"
                                         : "#c9dcf5");
}

static void write_dot_arrow(struct dump *dump, const struct arrow *arrow)
{
    FILE *out = dump->sheet.out;
    char type[EDGE_TYPE_NAME_MAX + 1];

    if (arrow->form == EDGE_BACKLINK)
        (void)fprintf(out, "  \"%s\" -> \"%s\" [label=\"", arrow->target, arrow->source);
    else
        (void)fprintf(out, "  \"%s\" -> \"%s\" [label=\"", arrow->source, arrow->target);
    write_dot_text(out, type, type_name(dump, arrow, type));
    if (arrow->form == EDGE_ENUMERATED)
        (void)fprintf(out, " %" PRIu64, arrow->number);
    if (arrow->form == EDGE_KEYED) {
        (void)putc(' ', out);
        write_dot_text(out, arrow->key, arrow->key_size);
    }
    (void)fprintf(out, "\"%s];\n", arrow->implied ? ", style=dashed" : "");
}

/* ---- Both forms ---- */

void drawing_begin(struct dump *dump)
{
    static const struct column columns[] = {
        {"id", -20}, {"kind", -11}, {"owner", 8}, {"offset", 14}, {"size", 10}, {"tag", 5}, {0},
    };
    if (is_dot(dump))
        (void)fputs("digraph adaptfs {\n"
                    "  rankdir=LR;\n"
                    "  node [shape=box, style=\"rounded,filled\", fontname=\"sans-serif\"];\n"
                    "  edge [fontname=\"sans-serif\", fontsize=11];\n",
                    dump->sheet.out);
    else
        sheet_table(&dump->sheet, "nodes", columns);
}

void drawing_vertex(struct dump *dump, const struct vertex *vertex)
{
    struct sheet *sheet = &dump->sheet;
    if (is_dot(dump)) {
        write_dot_vertex(sheet->out, vertex);
        return;
    }
    sheet_row(sheet);
    sheet_word(sheet, "id", vertex->id);
    sheet_word(sheet, "kind", vertex->kind);
    sheet_number(sheet, "owner", vertex->owner.v);
    sheet_number(sheet, "offset", vertex->offset);
    sheet_size(sheet, "size", vertex->size);
    sheet_number(sheet, "tag", vertex->tag);
    sheet_row_end(sheet);
}

void drawing_turn(struct dump *dump)
{
    if (is_dot(dump))
        return;
    sheet_table_end(&dump->sheet);
    sheet_table(&dump->sheet, "edges", arrow_columns);
}

void drawing_arrow(struct dump *dump, const struct arrow *arrow)
{
    static const char *const forms[EDGE_FORMS] = {"plain", "enumerated", "keyed", "link",
                                                  "backlink"};
    struct sheet *sheet = &dump->sheet;
    char type[EDGE_TYPE_NAME_MAX + 1];

    if (is_dot(dump)) {
        write_dot_arrow(dump, arrow);
        return;
    }
    sheet_row(sheet);
    sheet_word(sheet, "source", arrow->source);
    sheet_word(sheet, "target", arrow->target);
    sheet_bytes(sheet, "type", type, type_name(dump, arrow, type));
    sheet_word(sheet, "form", arrow->form < EDGE_FORMS ? forms[arrow->form] : NULL);
    if (arrow->form == EDGE_ENUMERATED)
        sheet_number(sheet, "number", arrow->number);
    else
        sheet_null(sheet, "number");
    if (arrow->form == EDGE_KEYED)
        sheet_bytes(sheet, "key", arrow->key, arrow->key_size);
    else
        sheet_null(sheet, "key");
    sheet_flag(sheet, "implied", arrow->implied);
    sheet_row_end(sheet);
}

void drawing_end(struct dump *dump, bool truncated)
{
    struct sheet *sheet = &dump->sheet;
    if (is_dot(dump)) {
        (void)fputs(truncated ? "  label=\"Only the nearest part is drawn.\";\n}\n" : "}\n",
                    sheet->out);
        return;
    }
    sheet_table_end(sheet);
    if (sheet->json || truncated)
        sheet_flag(sheet, "truncated", truncated);
}

static int show_edge(void *context, const struct edge *edge)
{
    struct arrow arrow = arrow_of_edge(edge);
    drawing_arrow(context, &arrow);
    return 0;
}

int show_edges(struct dump *dump, node_id source)
{
    sheet_table(&dump->sheet, "edges", arrow_columns);
    TRY(dump_each_edge(dump, source, show_edge, dump));
    sheet_table_end(&dump->sheet);
    return 0;
}
