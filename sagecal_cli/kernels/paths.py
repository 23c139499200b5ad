"""The best path through a table of scores, by dynamic programming (Viterbi's algorithm)."""

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.lanes import filled, gather, load, store, where_less
from sagecal_cli.kernels.runtime import kernel

#: So many paths go through side by side.
LANES = 16


@kernel
def best_paths(scores: np.ndarray, costs: np.ndarray, back: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` (path, step) with the places that have the most score in all.

    Parameters
    ----------
    scores : float32 (path, step, place).
    costs : float32 (path, step); what it costs to arrive at a step from one place further away.
    back : float32 (step, place, LANES), for scratch.
    """
    scores, costs, back, out = borrowed((scores, costs, back, out))
    path_count, step_count, count = scores.shape
    total, below = on_stack((count, LANES), np.float32), on_stack((count, LANES), np.float32)
    offsets = on_stack((2, LANES), np.int64)
    for first in range(0, path_count, LANES):
        for lane in range(LANES):
            offsets[0, lane] = min(first + lane, path_count - 1) * step_count
            offsets[1, lane] = offsets[0, lane] * count
        own = load(offsets, (1, 0), LANES)
        for place in range(count):
            store(total, (place, 0), gather(scores, (0, 0, place), own))
        for step in range(1, step_count):
            cost = gather(costs, (0, step), load(offsets, (0, 0), LANES))
            # The best way to each place from below, and then from either side.
            best, at = filled(-np.inf, LANES), filled(0, LANES)
            for place in range(count):
                best, here = best - cost, load(total, (place, 0), LANES)
                at, best = where_less(best, here, place, at), where_less(best, here, here, best)
                store(below, (place, 0), best)
                store(back, (step, place, 0), at)
            best = filled(-np.inf, LANES)
            for place in range(count - 1, -1, -1):
                best, here = best - cost, load(total, (place, 0), LANES)
                at, best = where_less(best, here, place, at), where_less(best, here, here, best)
                other, source = load(below, (place, 0), LANES), load(back, (step, place, 0), LANES)
                store(back, (step, place, 0), where_less(other, best, at, source))
                score = gather(scores, (0, step, place), own)
                store(total, (place, 0), where_less(other, best, best, other) + score)
        for lane in range(min(LANES, path_count - first)):
            end = 0
            for place in range(count):
                if total[place, lane] > total[end, lane]:
                    end = place
            for step in range(step_count - 1, -1, -1):
                out[first + lane, step] = end
                if step:
                    end = int(back[step, end, lane])
