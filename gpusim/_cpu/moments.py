"""One node of the fixed binary tree of moments. `gpusim/_moments.py` explains the tree, and has the same arithmetic."""

from .simd.lanes import Column


def reduce_nodes(_: object, values: Column, nodes: Column, rows: int, length: int, first: int, size: int) -> None:
    """For each row of `values`, put the six moments of `size` paths from `first` in `nodes`. A stack follows them."""
    stack = nodes + 6 * rows
    for row in range(rows):
        depth = 0
        for index in range(size):
            mean = lowest = highest = values[row * length + first + index]
            sum2 = sum3 = sum4 = 0.0
            # Each trailing 1 of the index is a finished sibling on the stack.
            count, bits = 1.0, index
            while bits & 1:
                count, bits, depth = 2 * count, bits >> 1, depth - 1
                left = stack + 6 * depth
                delta = mean - left[0]
                square = delta * delta
                weight = square * (count * 0.25)
                between = square * (weight * 0.25 + 6 * (0.25 * sum2 + 0.25 * left[1]))
                sum4 = left[3] + sum4 + between + 4 * delta * (0.5 * sum3 - 0.5 * left[2])
                sum3 = left[2] + sum3 + delta * (3 * (0.5 * sum2 - 0.5 * left[1]))
                sum2 = left[1] + sum2 + weight
                mean = left[0] + delta * 0.5
                if left[4] < lowest or left[4] != left[4]:  # NaN stays
                    lowest = left[4]
                if left[5] > highest or left[5] != left[5]:
                    highest = left[5]
            top = stack + 6 * depth
            top[0], top[1], top[2], top[3], top[4], top[5] = mean, sum2, sum3, sum4, lowest, highest
            depth += 1
        for moment in range(6):
            nodes[6 * row + moment] = stack[moment]
