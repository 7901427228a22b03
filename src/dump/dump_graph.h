/* The items of the `graph` view, which are written as rows of a sheet or as statements of DOT. */
#ifndef ADAPT_DUMP_GRAPH_H
#define ADAPT_DUMP_GRAPH_H

#include "dump_private.h"

#define VERTEX_ID_SIZE 32

struct vertex {
    char id[VERTEX_ID_SIZE];
    const char *kind; /* "node", "extent", "area", or an s-node's type */
    snode_id owner;
    uint64_t offset;
    uint64_t size;
    uint32_t tag;
};

struct arrow {
    char source[VERTEX_ID_SIZE];
    char target[VERTEX_ID_SIZE];
    uint32_t type;       /* of an edge of the edge table */
    const char *implied; /* or else the type of one that another structure stands for */
    enum edge_form form;
    uint64_t number;
    const void *key;
    size_t key_size;
};

struct vertex vertex_of_snode(const struct snode *snode);
struct vertex vertex_of_node(const struct node *node);
struct arrow arrow_of_edge(const struct edge *edge);

/* A drawing is: begin, its vertices, turn, its arrows, end. */
void drawing_begin(struct dump *dump);
void drawing_vertex(struct dump *dump, const struct vertex *vertex);
void drawing_turn(struct dump *dump);
void drawing_arrow(struct dump *dump, const struct arrow *arrow);
void drawing_end(struct dump *dump, bool truncated);

#endif
