// The body of a kernel. It has defined `run`, which takes a lane as far as a budget allows and says whether it arrived.
#pragma once

DEVICE void run_all_lanes(const Batch& batch) {
    int budget = batch.budget;
    run(batch, (blockIdx.x * BLOCK + threadIdx.x) / larger(TEAM, 1), budget);
}

#if FILTER
#include "filter.cuh"
#else
DEVICE void run_kernel(const Batch& batch) { run_all_lanes(batch); }
#endif
