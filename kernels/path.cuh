// One path, as a model's routines see it. Its kernel has declared `Batch`.
// gpusim/_program/code.py describes its rows.
#pragma once
#include "random.cuh"

constexpr int AT_STOP = -1;  // the `step` of a path that has reached a stop and has not dealt with it yet
constexpr int WAKING = -2;   // and of one that has, but has yet to work out what follows from its counts

// What a path needs only between draws. The binomial kernel keeps it in shared memory, to leave the sampler room.
// There each thread has a seat, and neighbouring seats lie in different banks.
template <int SEATS> struct Progress {
    word key[SEATS], salt[SEATS];
    real dt[SEATS];
    int lane[SEATS], segment[SEATS], step[SEATS], steps[SEATS], budget[SEATS];
};

// With SPLIT, a thread has one cell of a path: `lane` numbers the threads, and the rows are that cell's.
struct Path {
    const Batch& batch;
    Stream stream;    // of an exact path
    word &key, &salt;  // of a stepped one
    int &lane, &segment, &step, &steps;
    real& dt;
    real first, last;
    double middle, after;
    int fault = 0, fault_cell = 0;
    real fault_value = 0;
    int resume = 0;  // where a split path goes on in its routine

#if IN_REGISTERS
    real reals[REAL_ROWS];
    double wides[WIDE_ROWS];
    DEVICE real& real_at(int row) { return reals[row]; }
    DEVICE double& wide_at(int row) { return wides[row]; }
#else
    // A thread's rows are interleaved with its neighbours', so that a warp's loads coalesce. A team's lie together.
    real* reals;
    real* rates;  // the same, but never in shared memory: a team's rates would halve the teams that fit there
    double* wides;
    DEVICE long long place(int row) const { return TEAM ? row : (long long)row * batch.stride; }
    DEVICE real& real_at(int row) { return reals[place(row)]; }
    DEVICE real& rate_at(int row) { return rates[place(row)]; }
    DEVICE double& wide_at(int row) { return wides[place(row)]; }

    // What one cell reads from the others, whose values lie `apart` from `values` on.
    template <class Join, class T>
    DEVICE T couple(int coupling, int cell, const T* values, long long apart, const T* weights) const {
        const int reader = coupling * batch.cells + cell, base = batch.weight_bases[reader];
        T total = T(Join::neutral());
        for (int entry = batch.weight_firsts[reader]; entry < batch.weight_lasts[reader]; ++entry)
            total = Join::of(values[(base + batch.weight_columns[entry]) * apart] * weights[entry], total);
        return total;
    }
#endif

    template <int SEATS>
    DEVICE Path(const Batch& batch, int number, Progress<SEATS>& progress, int seat = 0)
        : batch(batch), key(progress.key[seat]), salt(progress.salt[seat]), lane(progress.lane[seat]),
          segment(progress.segment[seat]), step(progress.step[seat]), steps(progress.steps[seat]), dt(progress.dt[seat]) {
        lane = number;
#if IN_REGISTERS
#pragma unroll
        for (int row = 0; row < REAL_ROWS; ++row) reals[row] = row >= FIXED_REAL_ROWS && row < KEPT_ROWS ? batch.reals[saved(row)] : real(0);
#pragma unroll
        for (int row = 0; row < WIDE_ROWS; ++row) wides[row] = is_kept(row) ? batch.wides[saved(row)] : 0;
#else
        reals = rates = batch.reals + (long long)lane * (TEAM ? batch.real_rows : 1);
        wides = batch.wides + (long long)lane * (TEAM ? batch.wide_rows : 1);
#endif
        const word* words = batch.streams;
        key = path_key(batch.seed, batch.start + own_lane() % batch.count);
        if (EXACT && is_fresh())
            stream.seed(batch.seed, key);
        else if (EXACT)
            stream = {words[saved(0)], words[saved(1)], words[saved(2)], words[saved(3)]};
        segment = batch.positions[saved(SEGMENT)];
        step = is_fresh() ? AT_STOP : batch.positions[saved(STEP)];
    }

    DEVICE long long saved(int row) const { return (long long)row * batch.stride + lane; }

    // Unless it watches for events, the binomial kernel leaves the exact algorithms' rows alone, to save registers.
    static DEVICE bool is_kept(int row) { return row >= FIXED_WIDE_ROWS || ((EXACT || WATCHED) && row <= NEXT_SWITCH); }

    // Spare threads, which fill a warp, repeat the last path, or the last cell of a split one. They report nothing.
    DEVICE int own_cell() const { return smaller(lane % batch.pitch, batch.cells - 1); }
#if FILTER
    DEVICE bool is_spare() const { return lane % batch.seats >= batch.particles; }
    DEVICE int own_lane() const { return lane / batch.seats * batch.particles + smaller(lane % batch.seats, batch.particles - 1); }

    // Its filter's cursor says how far it is to go.
    DEVICE bool is_fresh() const { return batch.launch == 1 && batch.cursors[lane / batch.seats] == 0; }
    DEVICE int until() const { return batch.report_stops[smaller(batch.cursors[lane / batch.seats], batch.end_report - 1)]; }
#else
    DEVICE bool is_spare() const { return SPLIT ? lane % batch.pitch >= batch.cells : lane >= batch.lanes; }
    DEVICE int own_lane() const { return SPLIT ? lane / batch.pitch : smaller(lane, batch.lanes - 1); }

    DEVICE bool is_fresh() const { return batch.launch == 1; }
    DEVICE int until() const { return batch.until; }
#endif
    DEVICE bool finished() const { return segment - (step == AT_STOP) >= until(); }

    // A stepped draw's word is mix() of this. `site` in gpusim/_program/sampling.py explains the parts.
    DEVICE word counter(word own_salt, int row) const { return key + own_salt + word(row) * GOLDEN_GAMMA; }

    DEVICE double own_seed() const { return wide_uniform(mix(~key)); }

    DEVICE double varied(int row) const { return batch.varied[(long long)row * batch.lanes + own_lane()]; }

    DEVICE void emit(int column, double value) const {
        const long long row = (long long)batch.slots[segment] * batch.columns + column;
        if (!is_spare()) batch.results[row * batch.lanes + own_lane()] = value;
    }

    // A path keeps its first fault.
    template <class T> DEVICE void check(bool failed, int code, int cell, T value) {
        if (failed && !fault) fault = code, fault_cell = cell, fault_value = real(value);
    }

    // Tells the host of a fault, if there is one.
    DEVICE void note_fault(double time) {
        double* record = batch.faults + 4LL * lane;
        if (fault && !is_spare() && record[0] == 0) {
            record[0] = fault, record[1] = fault_cell, record[2] = fault_value, record[3] = time;
            atomicMax(batch.status + (fault < 0 ? FIRST_LIMIT : FIRST_FAULT), ~word(own_lane()));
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
        batch.positions[saved(SEGMENT)] = segment;
        batch.positions[saved(STEP)] = step;
        if (finished()) return;
        batch.status[UNFINISHED] = batch.launch;
        atomicAdd(batch.status + UNFINISHED_THREADS, word(1));
    }
};
