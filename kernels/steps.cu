// The binomial methods: a thread a path. All lanes of a warp take the same steps, and meet again after each draw.
#include "mobility.cuh"
#include "model.cuh"

__shared__ Progress parked[BLOCK];

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS) steps(const __grid_constant__ Batch batch) {
    const int lane = blockIdx.x * BLOCK + threadIdx.x;
    if (lane - lane % WARP >= batch.live) return;  // only whole warps may leave
    Path path(batch, lane, parked[threadIdx.x]);
    int &steps = parked[threadIdx.x].steps, &budget = parked[threadIdx.x].budget;
    if (batch.fresh) start(path);

    // The time at which a step, whole or not, begins.
    const auto time_of = [&](double step) {
        const double begin = batch.times[path.segment], end = batch.times[path.segment + 1];
        return step == steps ? end : begin + step * ((end - begin) / steps);
    };
    for (budget = batch.budget; budget > 0 && !path.finished();) {
        if (path.step == AT_STOP) {
            arrive(path);
            if (batch.slots[path.segment] >= 0) output(path);
            if (path.segment < batch.stops - 1) depart(path);
            path.report(batch.times[path.segment]);
            path.step = 0;
            if (path.segment == batch.stops - 1) ++path.segment;
            --budget;
            continue;
        }
        steps = batch.steps[path.segment];
        path.dt = real((batch.times[path.segment + 1] - batch.times[path.segment]) / steps);
        path.fault = 0;
        do {  // the step loop; `middle` and `after` cost nothing in a model that does not read them
            path.first = real(path.step == 0), path.last = real(path.step == steps - 1);
            path.middle = time_of(path.step + 0.5), path.after = time_of(path.step + 1);
            path.counter.salt = mix(word(batch.steps_before[path.segment] + path.step));
            step(path);
            ++path.step, --budget;
        } while (path.step < steps && budget > 0 && !__any_sync(WHOLE_WARP, path.fault));
        path.report(time_of(path.step - 1));
        if (path.step == steps) ++path.segment, path.step = AT_STOP;
    }
    path.save();
}
