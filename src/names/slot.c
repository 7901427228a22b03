/* Slots, and text that continues in extension slots. */
#include "names_area.h"

int slot_offset(const struct area *area, slot_no slot, pool_off *at)
{
    pool_off page;
    if (slot >= NAMES_AREA_SLOTS)
        return area_damage(area, "a slot number is out of range");
    TRY(area_page(area, PAGE_SLOTS + slot / SLOTS_PER_PAGE, &page));
    if (page.v == 0)
        return area_damage(area, "a slot in use has no page");
    *at = off_add(page, slot % SLOTS_PER_PAGE * SLOT_SIZE);
    return 0;
}

static bool is_sound_head(const struct slot *slot)
{
    return slot->text_length == 0 && slot->name_length == 0 && slot->parent == SLOT_NONE &&
           slot->shard_bits <= SHARD_BITS_MAX && slot->cookie % shard_span(slot->shard_bits) == 0;
}

static bool is_sound_entry(const struct slot *slot)
{
    bool text_fits = slot->kind == SLOT_INNER ? slot->text_length >= slot->name_length &&
                                                    slot_path_length(slot) <= RELATIVE_PATH_MAX
                                              : slot->text_length == slot->name_length;
    return text_fits && slot->name_length > 0 && slot->parent < NAMES_AREA_SLOTS &&
           slot->shard_bits == 0 && slot->cookie >= COOKIE_FIRST &&
           (slot->kind == SLOT_LEAF) == (slot->type != DT_DIR);
}

static bool is_sound(const struct slot *slot)
{
    if (slot->kind == SLOT_EXTENSION)
        return true;
    if (slot->kind < SLOT_LEAF || slot->kind > SLOT_HEAD || slot->inode == 0 ||
        slot->inode >> SNODE_BITS || slot->cookie >= COOKIE_END ||
        (slot->text_length > SLOT_TEXT) != (slot->next != SLOT_NONE))
        return false;
    return slot->kind == SLOT_HEAD ? is_sound_head(slot) : is_sound_entry(slot);
}

int slot_load_any(const struct area *area, slot_no slot, struct slot *out)
{
    pool_off at;
    TRY(slot_offset(area, slot, &at));
    TRY(tx_load(area->tx, at, out, sizeof(*out), "directory slot"));
    return is_sound(out) ? 0 : tx_damage(area->tx, at, "directory slot", "its fields disagree");
}

int slot_load(const struct area *area, slot_no slot, struct slot *out)
{
    TRY(slot_load_any(area, slot, out));
    return out->kind == SLOT_EXTENSION ? area_damage(area, "an entry is an extension slot") : 0;
}

static int load_extension(const struct area *area, slot_no slot, struct extension_slot *out)
{
    pool_off at;
    TRY(slot_offset(area, slot, &at));
    TRY(tx_load(area->tx, at, out, sizeof(*out), "extension slot"));
    return out->kind == SLOT_EXTENSION ? 0 : area_damage(area, "a name continues in an entry");
}

int slot_text(const struct area *area, const struct slot *slot, char *out, size_t length)
{
    memcpy(out, slot->text, MIN(length, SLOT_TEXT));
    slot_no next = slot->next;
    for (size_t done = SLOT_TEXT; done < length; done += EXTENSION_TEXT) {
        struct extension_slot extension;
        TRY(load_extension(area, next, &extension));
        memcpy(out + done, extension.text, MIN(length - done, EXTENSION_TEXT));
        next = extension.next;
    }
    return 0;
}

int slot_is_named(const struct area *area, const struct slot *slot, struct name name)
{
    if (slot->name_length != name.length)
        return 0;
    if (name.length <= SLOT_TEXT)
        return memcmp(slot->text, name.bytes, name.length) == 0;
    char text[NAMES_NAME_MAX];
    TRY(slot_text(area, slot, text, name.length));
    return memcmp(text, name.bytes, name.length) == 0;
}

int slot_path(const struct area *area, const struct slot *slot, char out[static RELATIVE_PATH_MAX])
{
    char text[RELATIVE_PATH_MAX];
    size_t above = (size_t)slot->text_length - slot->name_length;
    TRY(slot_text(area, slot, text, slot->text_length));
    memcpy(out, text + slot->name_length, above);
    if (above)
        out[above++] = '/';
    memcpy(out + above, text, slot->name_length);
    return (int)(above + slot->name_length);
}

int slot_store(const struct area *area, slot_no slot, struct slot *record)
{
    pool_off at;
    TRY(slot_offset(area, slot, &at));
    return tx_store(area->tx, at, record, sizeof(*record));
}

static int free_chain(const struct area *area, slot_no next)
{
    while (next != SLOT_NONE) { /* a loop in the chain ends at a slot that is already free */
        struct extension_slot extension;
        TRY(load_extension(area, next, &extension));
        TRY(secret_vacate(area, next));
        TRY(area_free_slot(area, next));
        next = extension.next;
    }
    return 0;
}

/* Writes the chain from its end, so that each slot knows the next. */
static int store_chain(const struct area *area, const char *text, size_t length, slot_no *first)
{
    *first = SLOT_NONE;
    for (size_t piece = slots_for_text(length) - 1; piece > 0; piece--) {
        size_t start = SLOT_TEXT + (piece - 1) * EXTENSION_TEXT;
        struct extension_slot extension = {.kind = SLOT_EXTENSION, .next = *first};
        pool_off at;
        memcpy(extension.text, text + start, MIN(length - start, EXTENSION_TEXT));
        TRY(area_take_slot(area, first));
        TRY(slot_offset(area, *first, &at));
        TRY(tx_store(area->tx, at, &extension, sizeof(extension)));
    }
    return 0;
}

int slot_store_text(const struct area *area, slot_no slot, struct slot *record, const char *text,
                    size_t length)
{
    TRY(free_chain(area, record->next));
    if (record->text_length > 0)
        TRY(secret_vacate(area, slot));
    TRY(store_chain(area, text, length, &record->next));
    memset(record->text, 0, SLOT_TEXT);
    memcpy(record->text, text, MIN(length, SLOT_TEXT));
    record->text_length = (uint16_t)length;
    return slot_store(area, slot, record);
}

int slot_release(const struct area *area, slot_no slot, const struct slot *record)
{
    TRY(free_chain(area, record->next));
    TRY(secret_vacate(area, slot));
    return area_free_slot(area, slot);
}
