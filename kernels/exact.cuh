// What the kernels of the exact algorithms share.
//
// A path carries a unit exponential, its clock, and fires when its total rate has used the clock up. So a stop only
// takes some time off the clock, and outputs do not change the path.
#pragma once
#include "path.cuh"

constexpr int LIMITS_EVERY = 1024;  // events between looks at the limits

DEVICE double waiting_time(double clock, double total) { return real(clock) / real(total); }

// Gives the path a fault if it has made too many events, or is exploding.
DEVICE void check_limits(Path& path, double total) {
    const Batch& batch = path.batch;
    const double events = path.wide_at(EVENTS);
    if (events > EXPLOSION_EVENTS && total * (batch.steady_until[path.segment] - path.wide_at(NOW)) > batch.max_events) {
        double population = 0;
#if IN_REGISTERS
#pragma unroll
        for (int row = FIXED_REAL_ROWS; row < KEPT_ROWS; ++row) population += path.real_at(row);
#else
        for (int row = 0; row < batch.counts; ++row) population += path.real_at(batch.counts_row + row);
#endif
        path.check(population > batch.explosion_size, EXPLOSION, -1, population);
    }
    path.check(events > batch.max_events, TOO_MANY_EVENTS, -1, 0);
}

// Ends a launch. A path with a fault goes no further.
DEVICE void retire(Path& path) {
    path.note_fault(path.wide_at(NOW));
    if (path.fault) path.segment = path.batch.stops;
    if (path.finished()) atomicAdd(path.batch.status + EVENTS_MADE, word(path.wide_at(EVENTS)));
    path.save();
}
