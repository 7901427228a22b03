/* The parts of adapt-run. */
#ifndef ADAPT_RUN_H
#define ADAPT_RUN_H

#include <stdio.h>

#include "base.h"
#include "preload.h"

/* Makes the programs that this process starts load the shim. */
int environment_preload(struct error *error) MUST_CHECK;

/* Makes counters that those programs add to, for as long as this process lives. */
int tally_share(struct tally **out, struct error *error) MUST_CHECK;
void tally_print(const struct tally *tally, FILE *stream);

#endif
