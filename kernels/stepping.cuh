// What the two kernels of binomial steps share: where a path stands in time.
#pragma once
#include "path.cuh"

// The time at which a step, whole or not, begins.
DEVICE double time_of(const Path& path, double number) {
    const double begin = path.batch.times[path.segment], end = path.batch.times[path.segment + 1];
    return number == path.steps ? end : begin + number * ((end - begin) / path.steps);
}

DEVICE void enter_segment(Path& path) {
    const Batch& batch = path.batch;
    path.steps = batch.steps[path.segment];
    path.dt = real((batch.times[path.segment + 1] - batch.times[path.segment]) / path.steps);
}

// `middle` and `after` cost nothing in a model that does not read them.
DEVICE void enter_step(Path& path) {
    path.first = real(path.step == 0), path.last = real(path.step == path.steps - 1);
    path.middle = time_of(path, path.step + 0.5), path.after = time_of(path, path.step + 1);
    path.salt = mix(word(path.batch.steps_before[path.segment] + path.step));
}
