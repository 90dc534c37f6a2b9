"""Short trials from the chain's own draws, which say how much a reference helps."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..reference.fit import Fitter
from ..reference.potential import Potential, Reference
from ..sampler.chain import state_for
from ..sampler.integrator import acceptance, step_of
from ..sampler.options import Budget, watched
from ..sampler.transition import Move, State, propose
from ..sampler.tuning import USUAL_DURATION

_STEP_COUNTS = (2, 4, 8, 16, 32)
_GOOD_ENOUGH = 0.55  # of an independent draw, in the fewest steps
CLEARLY_BETTER = 1.3


def most_helpful(
    candidates: Iterator[Reference],
    fitter: Fitter,
    budget: Budget,
    states: Sequence[State],
    rng: np.random.Generator,
) -> Reference:
    """Tries each from the same draws and velocities. The first has the benefit of the doubt."""
    seed, best, record = rng.integers(2**62), None, -1.0
    for reference in candidates:
        potential = fitter.potential(reference)
        trial_rng = np.random.default_rng(seed)
        starts = [state_for(potential, state.x, trial_rng) for state in states]
        speed, is_good = speed_of(potential, starts, budget, trial_rng)
        if speed > CLEARLY_BETTER * record:
            best, record = reference, speed
        if is_good and best is reference and potential.cost == 1:
            break
    assert best is not None
    return best


def speed_of(
    potential: Potential, starts: Sequence[State], budget: Budget, rng: np.random.Generator
) -> tuple[float, bool]:
    """Decorrelation per unit cost of a joint move, and whether there is little left to gain.

    A geometric mean over the starting points punishes a reference that sticks at some of them.
    """
    layout, seen = potential.layout, watched(potential.layout)
    if not len(seen) or not all(start.is_valid for start in starts):
        return 0.0, False
    variance = np.var([start.x[seen] for start in starts], 0) + 1e-300
    velocities = rng.standard_normal((len(starts), layout.size - layout.held))
    move, speeds = Move(layout.held, layout.size, 1.0, 1), [0.0]
    for steps in _STEP_COUNTS:
        accepted, jumps = [], []
        for start, v in zip(starts, velocities, strict=True):
            end = propose(potential, start, v, move, step_of(USUAL_DURATION / steps), steps)
            accepted.append(acceptance(end.error))
            jump = (
                (end.state.x[seen] - start.x[seen]) ** 2 / (2 * variance)
                if accepted[-1]
                else 0 * variance
            )
            jumps.append(accepted[-1] * np.minimum(jump, 4))
        distance = np.mean(jumps, 0) / max(np.mean(accepted), 1e-9)
        reach = min(
            np.median(part)
            for part in (distance[seen < layout.parameters], distance[seen >= layout.parameters])
            if len(part)
        )
        gain = min(reach, 1.0) * math.exp(np.mean(np.log(np.array(accepted) + 0.01)))
        if steps == _STEP_COUNTS[0] and gain > _GOOD_ENOUGH:
            return gain / budget.transition(steps * potential.cost), True
        speeds.append(gain / budget.transition(steps * potential.cost))
        if np.mean(accepted) > 0.85:
            break
    return max(speeds), False
