/* Opening the layer, and its counters. */
#include <stdlib.h>
#include <string.h>

#include "data_private.h"

/* docs/design/data.md says how these were chosen. */
#define DEFAULT_SWAP_BYTES (64 * KIB)
#define DEFAULT_STEP_RUNS 64U
#define DEFAULT_REGION_MAPPINGS 8192U

int data_open(struct store *store, struct graph *graph, const struct data_options *options,
              struct data **out)
{
    struct data *data = aligned_alloc(_Alignof(struct data), sizeof(*data));
    if (!data)
        return -ENOMEM;
    memset(data, 0, sizeof(*data));
    data->store = store;
    data->graph = graph;
    if (options)
        data->options = *options;
    if (!data->options.swap_bytes)
        data->options.swap_bytes = DEFAULT_SWAP_BYTES;
    if (!data->options.step_runs)
        data->options.step_runs = DEFAULT_STEP_RUNS;
    if (!data->options.region_mappings)
        data->options.region_mappings = DEFAULT_REGION_MAPPINGS;

    int result = regions_open(data);
    if (result < 0) {
        free(data);
        return result;
    }
    *out = data;
    return 0;
}

void data_close(struct data *data)
{
    if (!data)
        return;
    regions_close(data);
    free(data);
}

static uint64_t bytes_written(const struct data *data, enum write_way way)
{
    uint64_t sum = 0;
    for (unsigned lane = 0; lane < POOL_LANES_MAX; lane++)
        sum += __atomic_load_n(&data->written[lane].bytes[way], __ATOMIC_RELAXED);
    return sum;
}

void data_counters(struct data *data, struct data_counters *counters)
{
    *counters = (struct data_counters){
        .fresh_bytes = bytes_written(data, WAY_FRESH),
        .journaled_bytes = bytes_written(data, WAY_JOURNALED),
        .swapped_bytes = bytes_written(data, WAY_SWAPPED),
        .in_place_bytes = bytes_written(data, WAY_IN_PLACE),
    };
    regions_count(data, counters);
}
