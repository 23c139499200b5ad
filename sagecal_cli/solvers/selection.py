"""Choose the directions of a cell by an information criterion: the paper's eq. 18 and 19.

With M complex samples, P complex unknowns and the noise level estimated from the cost,

    AIC = 2M log(cost) + 2 (2P)        MDL = 2M log(cost) + (2P) log(2M)

apart from constants. Directions are eliminated backward, so a faint one is judged only when the
bright ones are already subtracted.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from sagecal_cli.solvers.iteration import Fit
from sagecal_cli.solvers.problem import Problem

#: The penalty for one real unknown, given the number of real samples.
PENALTIES: dict[str, Callable[[int], float]] = {"aic": lambda _: 2.0, "mdl": math.log}


def select(
    fit: Fit, rule: str, solve: Callable[[Problem, np.ndarray], Fit], required: int | None = None
) -> Fit:
    """Drop free directions, other than ``required``, for as long as that lowers the criterion.

    ``solve`` refits the rest.
    """
    real_samples = 2 * fit.problem.sums.sample_count
    # The criterion falls if log(cost) rises by less than this for each complex unknown removed.
    allowance = 2 * PENALTIES[rule](real_samples) / real_samples
    direction = fit.problem.sums.components.direction
    while (optional := fit.problem.free & (direction != required)).any():
        problem = fit.problem
        cost = max(fit.cost, problem.tolerance(0))
        unknowns = np.bincount(direction, problem.unknowns * optional)
        rise = np.bincount(direction, problem.removal_costs(fit.gains) * problem.free)
        merit = np.where(unknowns > 0, np.log1p(rise.clip(0) / cost) / unknowns, np.inf)
        weakest, doubtful = np.arange(len(merit)) == merit.argmin(), merit < allowance
        # Refitting can only lower a rise, so the weakest is tried even if it seems to be needed.
        for leaving in [doubtful, weakest] if doubtful.sum() > 1 else [weakest]:
            gone = leaving[direction]
            smaller = dataclasses.replace(problem, free=problem.free & ~gone)
            trial = solve(smaller, fit.gains * ~gone[:, None, None, None])
            if trial.cost < cost * math.exp(allowance * unknowns[leaving].sum()):
                fit = dataclasses.replace(trial, history=fit.history + trial.history)
                break
        else:
            break
    return fit
