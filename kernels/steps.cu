// The binomial methods: a thread a path. All lanes of a warp take the same steps, and meet again after each draw.
#include "batch.cuh"

struct Batch : StepFields {};

#include "stepping.cuh"
#include "mobility.cuh"
#include "model.cuh"

__shared__ Progress<BLOCK> parked;

DEVICE bool run(const Batch& batch, int lane, int& left) {
    if (lane - lane % WARP >= batch.live) return true;  // only whole warps may leave
    Path path(batch, lane, parked, threadIdx.x);
    int& budget = parked.budget[threadIdx.x];
    if (path.is_fresh()) start(path);

    for (budget = left; budget > 0 && !path.finished();) {
        if (path.step == AT_STOP) {
            arrive(path);
            if (batch.slots[path.segment] >= 0) output(path);
            if (path.segment < batch.stops - 1) depart(path);
            path.note_fault(batch.times[path.segment]);
            path.step = 0;
            --budget;
            continue;
        }
        enter_segment(path);
        path.fault = 0;
        do {  // the step loop
            enter_step(path);
            step(path);
            ++path.step, --budget;
        } while (path.step < path.steps && budget > 0 && !__any_sync(WHOLE_WARP, path.fault));
        path.note_fault(time_of(path, path.step - 1));
        if (path.step == path.steps) ++path.segment, path.step = AT_STOP;
    }
    path.save();
    left = budget;
    return path.finished();
}

#include "kernel.cuh"

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS) steps(const __grid_constant__ Batch batch) { run_kernel(batch); }
