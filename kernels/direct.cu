// Gillespie's direct method for a model with few reactions: a team of one lane, with its state in registers.
#include "batch.cuh"

struct Batch : ExactFields {};

#include "exact.cuh"
#include "model.cuh"

DEVICE bool run(const Batch& batch, int lane, int& budget) {
    if (lane >= batch.live) return true;
    Progress<1> progress;
    Path path(batch, lane, progress);
    if (path.finished()) return true;
    double &now = path.wide_at(NOW), &clock = path.wide_at(CLOCK);
    if (path.is_fresh()) {
        path.wide_at(NEXT_SWITCH) = infinity();
        path.stream.next_jump(clock);
        start(path);
    }

    for (; budget > 0 && !path.finished() && !path.fault; --budget) {
        if (path.step == AT_STOP) {
            arrive(path);
            if (batch.slots[path.segment] >= 0) output(path);
            path.step = 0;
            if (path.segment < batch.stops - 1) depart(path);
            continue;
        }
        rates(path);
        add_up(path);
        const double total = path.wide_at(TOTAL), end = batch.times[path.segment + 1];
        const double stop = smaller(path.wide_at(NEXT_SWITCH), end), exposure = total * (stop - now);
        const bool fires = clock < exposure;
        if (!fires || ++path.step == LIMITS_EVERY) path.step = 0, check_limits(path, total);
        if (path.fault) break;
        if (fires) {
            now += waiting_time(clock, total);
            path.wide_at(TARGET) = path.stream.next_jump(clock) * total;
            path.wide_at(EVENTS) += 1;
        } else {
            now = stop;
            clock = larger(clock - exposure, SHORTEST_CLOCK);
            path.wide_at(TARGET) = infinity();
        }
        fire(path);
        watch(path);
        if (!fires && stop == end) ++path.segment, path.step = AT_STOP;
    }
    retire(path);
    return path.finished();
}

#include "kernel.cuh"

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS) direct(const __grid_constant__ Batch batch) { run_kernel(batch); }
