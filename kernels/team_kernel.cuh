// The body of a kernel that gives each path a team. The kernel defines `Worker` first, with `advance` and `resume`.
// Its `shared_reals` is how many of the real rows go to shared memory.
#pragma once

extern __shared__ double shared_memory[];

template <class T> DEVICE void copy_rows(const Team& team, T* to, const T* from, int rows) {
    for (int row = team.rank; row < rows; row += TEAM) to[row] = from[row];
}

DEVICE void handle_stop(const Team& team, Path& path) {
    const Batch& batch = path.batch;
    team.alone(path, [&] {
        arrive(path);
        if (batch.slots[path.segment] >= 0) output(path);
        if (path.segment < batch.stops - 1) depart(path);
    });
    path.step = WAKING;  // the host may change the counts while the path rests here
}

DEVICE bool run(const Batch& batch, int lane, int& budget) {
    const int teams = blockDim.x / TEAM, seat = threadIdx.x / TEAM;
    if (lane >= batch.live) return true;
    const Team team;
    Progress<1> progress;
    Path path(batch, lane, progress);
    if (path.finished()) return true;
    real* const home_reals = path.reals;
    double* const home_wides = path.wides;
    const int shared_reals = Worker::shared_reals(batch);
    if (IN_SHARED) {  // known when compiling, so that the rows are reached with shared-memory instructions
        path.wides = shared_memory + seat * batch.wide_rows;
        path.reals = (real*)(shared_memory + teams * batch.wide_rows) + seat * shared_reals;
        copy_rows(team, path.wides, home_wides, batch.wide_rows);
        copy_rows(team, path.reals, home_reals, shared_reals);
    }
    const Worker worker(team, path);

    double clock = 0;
    if (path.is_fresh()) path.stream.next_jump(clock);
    team.alone(path, [&] {
        if (!path.is_fresh()) return;
        path.wide_at(NEXT_SWITCH) = infinity(), path.wide_at(CLOCK) = clock;
        start(path);
    });
    for (; budget > 0 && !path.finished() && !path.fault; --budget) {
        if (path.step == AT_STOP)
            handle_stop(team, path);
        else if (path.step == WAKING)
            worker.resume(), path.step = 0;
        else
            worker.advance();
    }

    team.sync();
    if (IN_SHARED) {
        copy_rows(team, home_wides, path.wides, batch.wide_rows);
        copy_rows(team, home_reals, path.reals, shared_reals);
    }
    if (team.rank == 0) retire(path);
    return path.finished();
}

#include "kernel.cuh"
