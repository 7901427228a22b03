#include "sans_policy.h"

#define SLOTS_PER_POINT 16U
#define BACKOFF_STEPS_MAX 5U

struct subtree {
    uint32_t activity;      /* weighted reads and writes */
    uint16_t hottest_child; /* among those that are large; 0 for none */
};

static uint64_t with_size(uint64_t activity, unsigned slots)
{
    /* Size adds to activity and never stands in for it, or a large area could not cool. */
    return activity + MIN(activity, slots / SLOTS_PER_POINT);
}

uint64_t sans_heat(uint64_t reads, uint64_t writes, unsigned slots)
{
    return with_size(SANS_WRITE_WEIGHT * writes + reads, slots);
}

enum names_heat sans_grade(uint64_t heat)
{
    if (heat >= SANS_HOT)
        return HEAT_HOT;
    return heat >= SANS_WARM ? HEAT_WARM : HEAT_COLD;
}

static unsigned large(const struct sans_area *area)
{
    return area->capacity / 16;
}

static void add_activity(struct subtree *subtree, uint64_t activity)
{
    subtree->activity = (uint32_t)MIN(subtree->activity + activity, UINT32_MAX);
}

static void sum_up(const struct sans_area *area, struct subtree *subtrees)
{
    memset(subtrees, 0, area->count * sizeof(*subtrees));
    for (unsigned i = area->count; i-- > 0;) {
        const struct sans_directory *directory = &area->directories[i];
        add_activity(&subtrees[i], sans_heat(directory->reads, directory->writes, 0));
        if (i == 0)
            break;
        struct subtree *parent = &subtrees[directory->parent];
        add_activity(parent, subtrees[i].activity);
        if (directory->slots >= large(area) &&
            (!parent->hottest_child ||
             subtrees[i].activity > subtrees[parent->hottest_child].activity))
            parent->hottest_child = (uint16_t)i;
    }
}

/*
 * The hot, large directory that stands out, or 0. Heat that is spread evenly splits nothing, as
 * every border costs look-ups a probe. Of a chain that holds the same heat, the deepest is taken.
 */
static unsigned find_hot_spot(const struct sans_area *area, const struct subtree *subtrees)
{
    unsigned spot = 0;
    for (unsigned child; (child = subtrees[spot].hottest_child) != 0; spot = child) {
        uint64_t activity = subtrees[child].activity;
        uint64_t quarters = spot == 0 ? 1 : 3;
        if (with_size(activity, area->directories[child].slots) < SANS_HOT ||
            4 * activity < quarters * subtrees[spot].activity)
            break;
    }
    return spot;
}

/*
 * The large directory whose renames have cost most, or 0. A split costs as much as one of them and
 * ends that cost, so after two it pays whatever else goes on in the area.
 */
static unsigned find_renamed(const struct sans_area *area)
{
    unsigned found = 0;
    uint32_t most = 0;
    for (unsigned i = 1; i < area->count; i++) {
        const struct sans_directory *directory = &area->directories[i];
        if (directory->slots >= large(area) && directory->rewrites > most &&
            directory->rewrites > directory->slots &&
            sans_heat(0, directory->rewrites, directory->slots) >= SANS_HOT) {
            found = i;
            most = directory->rewrites;
        }
    }
    return found;
}

/* Whether what the hot spot would leave behind is too cold and small to keep an area. */
static bool dwarfs_root(const struct sans_area *area, const struct subtree *subtrees, unsigned spot)
{
    unsigned slots = area->directories[spot].slots;
    unsigned rest_slots = area->slots - slots;
    uint64_t rest_heat = with_size(subtrees[0].activity - subtrees[spot].activity, rest_slots);
    if (area->is_shard || !area->can_return || (rest_heat >= SANS_HOT && rest_slots >= large(area)))
        return false;
    return rest_slots < sans_small(area->capacity) && rest_slots <= slots / 2 &&
           rest_heat <= subtrees[spot].activity / 8;
}

/*
 * Deleting is writing, so an area that has just been emptied is hot: it merges once it is quiet.
 * Each merge that had to be undone makes the next wait four times as long, which ends the swing
 * that a workload with pauses would otherwise cause.
 */
static bool should_merge(const struct sans_area *area, uint64_t activity)
{
    bool cold = with_size(activity, area->slots) < SANS_WARM;
    bool shrunk =
        area->is_shard || area->slots < large(area) / 2 || area->slots <= area->peak_slots / 4;
    if (!area->can_return || area->slots >= sans_small(area->capacity) || !(cold || shrunk))
        return false;
    if (area->merges == 0 && (cold || area->requested))
        return true;
    uint64_t quiet_ms = area->half_life_ms / 4;
    return area->idle_ms >= quiet_ms << 2 * MIN(area->merges, BACKOFF_STEPS_MAX);
}

struct sans_choice sans_choose(const struct sans_area *area)
{
    struct subtree subtrees[NAMES_AREA_SLOTS];
    assert(area->count >= 1 && area->count <= NAMES_AREA_SLOTS);
    sum_up(area, subtrees);
    unsigned spot = find_renamed(area);
    if (!spot)
        spot = find_hot_spot(area, subtrees);
    if (spot)
        return (struct sans_choice){
            dwarfs_root(area, subtrees, spot) ? MOVE_INHERIT : MOVE_POSITIVE_SPLIT, spot};
    return (struct sans_choice){should_merge(area, subtrees[0].activity) ? MOVE_MERGE : 0, 0};
}
