"""The best path through a table of scores, by dynamic programming (Viterbi's algorithm)."""

import numpy as np

from sagecal_cli.kernels.runtime import kernel


@kernel
def best_paths(scores: np.ndarray, costs: np.ndarray, back: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` (path, step) with the places that have the most score in all.

    Parameters
    ----------
    scores : float32 (path, step, place). Each becomes the best total of a path that ends there.
    costs : float32 (path, step); what it costs to arrive at a step from one place further away.
    back : int64 (step, place), for scratch.
    """
    count = scores.shape[2]
    for path in range(len(scores)):
        own = scores[path]
        for step in range(1, len(own)):
            cost, before, source = costs[path, step], own[step - 1], back[step]
            best, at = before[0], 0
            for place in range(count):
                best -= cost
                if before[place] > best:
                    best, at = before[place], place
                source[place] = at
            best, at = before[count - 1], count - 1
            for place in range(count - 1, -1, -1):
                best -= cost
                if before[place] > best:
                    best, at = before[place], place
                from_below = before[source[place]] - cost * np.float32(place - source[place])
                own[step, place] += max(best, from_below)
                if best > from_below:
                    source[place] = at
        at = 0
        for place in range(count):
            if own[-1, place] > own[-1, at]:
                at = place
        for step in range(len(own) - 1, -1, -1):
            out[path, step] = at
            if step:
                at = back[step, at]
