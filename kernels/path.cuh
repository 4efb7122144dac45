// One path, as a model's routines see it. gpusim/_program/code.py describes its rows.
#pragma once
#include "batch.cuh"
#include "random.cuh"

constexpr int AT_STOP = -1;  // the `step` of a path that has reached a stop and has not dealt with it yet

// What a path needs only between draws. The binomial kernel keeps it in shared memory, to leave the sampler room.
struct Progress {
    union {
        Stream stream;    // of an exact path
        Counter counter;  // of a stepped one
    };
    int lane, segment, step, steps, budget;
    real dt;
};

struct Path {
    const Batch& batch;
    Stream& stream;
    Counter& counter;
    int &lane, &segment, &step;
    real& dt;
    real first, last;
    double middle, after;
    int fault = 0, fault_cell = 0;
    real fault_value = 0;

#if IN_REGISTERS
    real reals[REAL_ROWS];
    double wides[WIDE_ROWS];
    DEVICE real& real_at(int row) { return reals[row]; }
    DEVICE double& wide_at(int row) { return wides[row]; }
#else
    // A thread's rows are interleaved with its neighbours', so that a warp's loads coalesce. A team's lie together.
    real* reals;
    double* wides;
    DEVICE long long place(int row) const { return TEAM ? row : (long long)row * batch.stride; }
    DEVICE real& real_at(int row) { return reals[place(row)]; }
    DEVICE double& wide_at(int row) { return wides[place(row)]; }
#endif

    DEVICE Path(const Batch& batch, int number, Progress& progress)
        : batch(batch), stream(progress.stream), counter(progress.counter), lane(progress.lane),
          segment(progress.segment), step(progress.step), dt(progress.dt) {
        lane = number;
#if IN_REGISTERS
#pragma unroll
        for (int row = 0; row < REAL_ROWS; ++row) reals[row] = row >= FIXED_REAL_ROWS && row < KEPT_ROWS ? batch.reals[saved(row)] : real(0);
#pragma unroll
        for (int row = 0; row < WIDE_ROWS; ++row) wides[row] = is_kept(row) ? batch.wides[saved(row)] : 0;
#else
        reals = batch.reals + (long long)lane * (TEAM ? batch.real_rows : 1);
        wides = batch.wides + (long long)lane * (TEAM ? batch.wide_rows : 1);
#endif
        const word* words = batch.streams;
        const word key = path_key(batch.seed, batch.start + own_lane() % batch.count);
        if (!EXACT)
            counter = {key, 0};
        else if (batch.fresh)
            stream.seed(batch.seed, key);
        else
            stream = {words[saved(0)], words[saved(1)], words[saved(2)], words[saved(3)]};
        segment = batch.positions[2 * lane];
        step = batch.fresh ? AT_STOP : batch.positions[2 * lane + 1];
    }

    DEVICE long long saved(int row) const { return (long long)row * batch.stride + lane; }

    // Unless it watches for events, the binomial kernel leaves the exact engines' rows alone, to save registers.
    static DEVICE bool is_kept(int row) { return row >= FIXED_WIDE_ROWS || ((EXACT || WATCHED) && row <= ALARM); }

    // The spare lanes of the last warp repeat the last path.
    DEVICE int own_lane() const { return smaller(lane, batch.lanes - 1); }

    DEVICE bool finished() const { return segment == batch.stops; }

    DEVICE double varied(int row) const { return batch.varied[(long long)row * batch.lanes + own_lane()]; }

    DEVICE void emit(int column, double value) const {
        const long long row = (long long)batch.slots[segment] * batch.columns + column;
        if (lane < batch.lanes) batch.results[row * batch.lanes + lane] = value;
    }

    // A path keeps its first fault.
    template <class T> DEVICE void check(bool failed, int code, int cell, T value) {
        if (failed && !fault) fault = code, fault_cell = cell, fault_value = real(value);
    }

    // Tells the host of a fault, if there is one.
    DEVICE void report(double time) {
        double* record = batch.faults + 4LL * lane;
        if (fault && lane < batch.lanes && record[0] == 0) {
            record[0] = fault, record[1] = fault_cell, record[2] = fault_value, record[3] = time;
            atomicMin(batch.status + (fault < 0 ? FIRST_LIMIT : FIRST_FAULT), word(lane));
        }
    }

    // Ends a launch.
    DEVICE void save() {
#if IN_REGISTERS
#pragma unroll
        for (int row = FIXED_REAL_ROWS; row < KEPT_ROWS; ++row) batch.reals[saved(row)] = reals[row];
#pragma unroll
        for (int row = 0; row < WIDE_ROWS; ++row)
            if (is_kept(row)) batch.wides[saved(row)] = wides[row];
#endif
        word* words = batch.streams;
        if (EXACT) words[saved(0)] = stream.a, words[saved(1)] = stream.b, words[saved(2)] = stream.c, words[saved(3)] = stream.d;
        batch.positions[2 * lane] = segment;
        batch.positions[2 * lane + 1] = step;
        if (!finished()) batch.status[UNFINISHED] = 1;
    }

    // What one cell reads from the others' values, which start at `row`.
    template <class Join, class T, bool WIDE> DEVICE T couple(int coupling, int row, int cell) {
        const int reader = coupling * batch.cells + cell, base = row + batch.weight_bases[reader];
        T total = T(Join::neutral());
        for (int entry = batch.weight_firsts[reader]; entry < batch.weight_lasts[reader]; ++entry) {
            const int source = base + batch.weight_columns[entry];
            total = Join::of(WIDE ? T(wide_at(source) * batch.weights[entry]) : T(real_at(source) * batch.real_weights[entry]), total);
        }
        return total;
    }
};
