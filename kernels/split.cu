// The binomial methods for few paths of a large model: a thread a cell. Each thread works out the path's single rows
// for itself, so all take the same branches. A routine returns false where it pauses for the other cells (exchange.cuh),
// and the next launch takes it up there.
#include "batch.cuh"

struct Batch : StepFields {
    const int* split_roots;  // [mobility][cell]: the first split, or else ~ the cell at the end of the only link
    const int* split_stays;  // by split: the same for those whom it leaves, and for those whom it moves
    const int* split_moves;
    double* boards;  // where the threads of a path show each other values
    real* arrivals;
};

#include "stepping.cuh"
#include "exchange.cuh"
#include "model.cuh"

enum Stage { STARTING, ARRIVING, PUTTING_OUT, DEPARTING };

DEVICE bool handle_stop(Path& path, int& stage) {
    const Batch& batch = path.batch;
    if (stage == STARTING && start(path)) stage = ARRIVING;
    if (stage == ARRIVING && arrive(path)) stage = PUTTING_OUT;
    if (stage == PUTTING_OUT && (batch.slots[path.segment] < 0 || output(path))) stage = DEPARTING;
    const bool is_done = stage == DEPARTING && (path.segment == batch.stops - 1 || depart(path));
    path.note_fault(batch.times[path.segment]);
    if (is_done) stage = ARRIVING, path.step = 0;
    return is_done;
}

DEVICE bool take_step(Path& path) {
    enter_segment(path);
    enter_step(path);
    const bool is_done = step(path);
    path.note_fault(time_of(path, path.step));
    if (is_done && ++path.step == path.steps) ++path.segment, path.step = AT_STOP;
    return is_done;
}

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS) split(const __grid_constant__ Batch batch) {
    const int thread = blockIdx.x * BLOCK + threadIdx.x;
    if (thread / batch.pitch >= batch.live) return;
    Progress<1> progress;
    Path path(batch, thread, progress);
    int stage = batch.positions[path.saved(STAGE)];
    path.resume = batch.positions[path.saved(RESUME)];
    for (int budget = batch.budget; budget > 0 && !path.finished(); --budget)
        if (!(path.step == AT_STOP ? handle_stop(path, stage) : take_step(path))) break;
    batch.positions[path.saved(STAGE)] = stage;
    batch.positions[path.saved(RESUME)] = path.resume;
    path.save();
}
