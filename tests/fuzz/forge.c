#include "forge.h"

#include <string.h>

#include "fs_format.h"
#include "journal_format.h"

enum check {
    CHECK_UNIT,
    CHECK_WORD,
    CHECK_SUPERBLOCK,
    CHECK_MARK,
    CHECK_RECORD,
    CHECK_VALUE, /* a node with a target, an extended attribute or an ACL in it */
};

static void enrol(struct forge *forge, enum check check, enum space_kind kind, uint64_t size,
                  uint64_t at)
{
    struct family *family = forge->families;
    while (family < forge->families + forge->family_count &&
           (family->check != check || family->kind != kind || family->size != size))
        family++;
    if (family == forge->families + forge->family_count) {
        REQUIRE(forge->family_count++ < FORGE_FAMILIES_MAX);
        *family = (struct family){.check = check, .kind = kind, .size = size};
    }
    uint64_t *place = vec_append(&family->places, sizeof(at), 1);
    REQUIRE(place != NULL);
    *place = at;
}

static uint32_t value_tag(const uint8_t *node)
{
    const struct node_header *header = (const void *)node;
    return value_checksum(SNODE(header->owner % SNODE_LIMIT), header + 1, header->size);
}

static bool is_value(const uint8_t *pool, uint64_t at)
{
    const struct node_header *header = (const void *)(pool + at);
    return header->size > 0 && header->size <= NODE_INLINE_MAX &&
           header->tag == value_tag(pool + at);
}

static uint64_t seed_of_records(const struct forge *forge, const uint8_t *pool)
{
    return record_seed(forge->seed, ((const struct journal_mark *)(pool + POOL_MARK_AT))->epoch);
}

static bool fits_record(const struct record_head *head)
{
    return head->size >= sizeof(*head) && head->size <= RECORD_MAX;
}

static void enrol_place(struct forge *forge, const uint8_t *pool, enum space_kind kind, uint64_t at)
{
    static const uint64_t unit_sizes[] = {16, 32, 48, 64, 80, 120};
    uint64_t word, value;
    memcpy(&word, pool + at, sizeof(word));
    if (word == 0)
        return;
    for (size_t i = 0; i < COUNT_OF(unit_sizes); i++) {
        if ((uint32_t)word != unit_seal(forge->seed, OFF(at), pool + at, unit_sizes[i]))
            continue;
        enrol(forge, CHECK_UNIT, kind, unit_sizes[i], at);
        if (kind == SPACE_NODE && is_value(pool, at))
            enrol(forge, CHECK_VALUE, kind, 0, at);
        return;
    }
    const struct record_head *head = (const void *)(pool + at);
    if (kind == SPACE_SYSTEM && at % POOL_LINE == 0 && fits_record(head) &&
        word == record_checksum(seed_of_records(forge, pool), head, head->size))
        enrol(forge, CHECK_RECORD, kind, 0, at);
    else if (word_decode(OFF(at), word, &value))
        enrol(forge, CHECK_WORD, at / POOL_PAGE == POOL_ANCHORS_AT / POOL_PAGE ? SPACE_FREE : kind,
              sizeof(word), at);
}

void forge_init(struct forge *forge, const struct specimen *specimen)
{
    struct crash_pool copy = crash_copy(specimen->rig);
    *forge = (struct forge){.seed = specimen->seed};
    enrol(forge, CHECK_SUPERBLOCK, SPACE_SYSTEM, offsetof(struct pool_super, reserved), 0);
    enrol(forge, CHECK_MARK, SPACE_SYSTEM, sizeof(struct journal_mark), POOL_MARK_AT);
    FOR_EACH (const struct part, part, &specimen->parts)
        for (uint64_t at = part->at; at < part->at + part->size; at += sizeof(uint64_t))
            enrol_place(forge, copy_bytes(&copy), part->kind, at);
}

static uint64_t member_at(const struct family *family, unsigned member)
{
    return ((const uint64_t *)family->places.items)[member % family->places.count];
}

static uint64_t altered(uint64_t old, uint64_t others, const struct forgery *forgery)
{
    switch (forgery->manner / 4 % 4) {
    case 0:
        return forgery->value;
    case 1:
        return old + (uint64_t)(int8_t)forgery->value;
    case 2:
        return old ^ (uint64_t)1 << forgery->value % 64;
    default:
        return others;
    }
}

static void forge_word(uint8_t *pool, uint64_t at, uint64_t other, const struct forgery *forgery)
{
    /* A word that is zero cannot be told from padding, so it is reached from a neighbour. */
    at += forgery->manner % 4 == 3 ? forgery->offset % 64 * sizeof(uint64_t) : 0;
    uint64_t *word = (uint64_t *)(pool + at);
    uint64_t value = altered(*word, *(const uint64_t *)(pool + other), forgery);
    *word = word_encode(OFF(at), value & WORD_VALUE_MAX);
}

static void forge_field(uint8_t *bytes, const uint8_t *others, uint64_t size,
                        const struct forgery *forgery)
{
    uint64_t width = MIN((uint64_t)1 << forgery->manner % 4, size);
    uint64_t offset = forgery->offset % (size / width) * width;
    uint64_t old = 0, other = 0;
    memcpy(&old, bytes + offset, width);
    memcpy(&other, others + offset, width);
    uint64_t value = altered(old, other, forgery);
    memcpy(bytes + offset, &value, width);
}

static void reseal(const struct forge *forge, uint8_t *pool, uint64_t at, uint64_t size)
{
    *(uint32_t *)(pool + at) = unit_seal(forge->seed, OFF(at), pool + at, size);
}

void forge_apply(const struct forge *forge, uint8_t *pool, const struct forgery *forgery)
{
    const struct family *family = &forge->families[forgery->family % forge->family_count];
    uint64_t at = member_at(family, forgery->member), other = member_at(family, forgery->other);
    uint8_t *bytes = pool + at;
    struct record_head *record = (void *)bytes;
    struct node_header *node = (void *)bytes;
    if (family->check == CHECK_WORD) {
        forge_word(pool, at, other, forgery);
    } else if (family->check == CHECK_RECORD && fits_record(record)) {
        forge_field(bytes, pool + other, record->size, forgery);
        if (fits_record(record))
            record->checksum = record_checksum(seed_of_records(forge, pool), record, record->size);
    } else if (family->check == CHECK_VALUE && is_value(pool, at)) {
        forge_field(bytes + sizeof(*node), pool + other + sizeof(*node), node->size, forgery);
        node->tag = value_tag(bytes);
        reseal(forge, pool, at, sizeof(*node));
    } else if (family->check == CHECK_UNIT) {
        forge_field(bytes, pool + other, family->size, forgery);
        reseal(forge, pool, at, family->size);
    } else if (family->check == CHECK_SUPERBLOCK || family->check == CHECK_MARK) {
        forge_field(bytes, bytes, family->size, forgery);
        if (family->check == CHECK_MARK)
            ((struct journal_mark *)bytes)->checksum = mark_checksum(forge->seed, (void *)bytes);
        else
            ((struct pool_super *)bytes)->checksum = pool_super_checksum((void *)bytes);
        memcpy(bytes + POOL_TWIN_DISTANCE, bytes, sizeof(struct pool_super));
    }
}
