/* Noticing the names of files that are marked for secure deletion, wherever slots hold them. */
#include "graph.h"
#include "names_tree.h"

/* The name of a head's directory is in another area, and in no path of this one. */
int secret_heed_path(const struct spot *entry)
{
    const struct area *area = &entry->area;
    int wary = entry->record.kind == SLOT_HEAD ? 0 : graph_may_meet_secrets(area->tx);
    if (wary <= 0)
        return wary;
    struct slot record = entry->record;
    for (unsigned steps = 0; record.kind != SLOT_HEAD && !tx_is_secret(area->tx); steps++) {
        if (steps == RELATIVE_PATH_MAX)
            return area_damage(area, "its directories form a loop");
        TRY(snode_heed(area->names->graph, area->tx, SNODE(record.inode)));
        TRY(slot_load(area, record.parent, &record));
    }
    return 0;
}

int secret_vacate(const struct area *area, slot_no slot)
{
    pool_off at;
    if (!tx_is_secret(area->tx))
        return 0;
    TRY(slot_offset(area, slot, &at));
    return tx_wipe(area->tx, at, sizeof(struct slot));
}
