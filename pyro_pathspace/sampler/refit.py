"""Refits the reference to a stretch of warm-up draws, and keeps whichever reference helps."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..reference.climb import follow
from ..reference.fit import Fitter
from ..reference.metric_fit import rescale, straighten
from ..reference.moving_fit import fit_moving
from ..reference.parameters import widen_to
from ..reference.potential import Potential, Reference
from ..reference.tails import refitted_everywhere
from .chain import Chain, state_for
from .integrator import acceptance, step_of
from .options import Budget, Options, watched
from .transition import Move, State, propose
from .tuning import USUAL_DURATION

_STEP_COUNTS = (2, 4, 8, 16, 32)
_GOOD_ENOUGH = 0.55  # of an independent draw, in the fewest steps
_CLEARLY_BETTER = 1.3
_SOLVE_HANDICAP = 1.3  # a solve costs more than the gradient it is counted as

Locate = Callable[[np.ndarray], np.ndarray]


@dataclass
class Window:
    """What is kept of the draws since the last refit."""

    total: np.ndarray
    parameters: list[np.ndarray] = field(default_factory=list)
    states: list[State] = field(default_factory=list)


def under_the_prior(fitter: Fitter, reference: Reference, xs: Sequence[np.ndarray]) -> Reference:
    """The Brownian reference, with the parameters' curvature given the paths as their metric."""
    reference = Reference(reference.metric.without_swell())
    for _ in range(2):
        potential = fitter.potential(reference)
        reference = rescale(fitter, reference, np.array([potential.locate(x) for x in xs]))
    return reference


def refit(chain: Chain, fitter: Fitter, options: Options, budget: Budget, window: Window) -> bool:
    """Returns whether interpolation could not follow the paths' mean."""
    layout, old, old_steering = fitter.layout, chain.potential.reference, fitter.steering()
    mean = window.total / len(window.parameters)
    mean[: layout.discrete] = chain.state.x[: layout.discrete]
    xs = [state.x for state in window.states[:8]]
    fitter.draw_probes(budget.probe_pairs)

    widened = partial(_widened, fitter, window)

    if options.fitted or not layout.blocks:
        new = straighten(fitter, widened(follow(fitter, widened(old, 1.0), mean), 0.7))
        is_strained = new.features.corrected
        local, opens_a_tail = refitted_everywhere(fitter, new)

        def candidates() -> Iterator[Reference]:
            yield new
            if local is not None:
                yield local
            if new.responses:
                yield new._replace(
                    features=new.features._replace(corrected=not new.features.corrected)
                )
            if not old_steering:
                yield old
                if new.paths:
                    yield under_the_prior(fitter, new, xs)

        if local is not None and (opens_a_tail or old.features.refactored):
            new = local
        else:
            new = _most_helpful(candidates(), fitter, budget, window.states, chain.rng)
    else:
        is_strained = False
        centred = Reference(old.metric._replace(centre=mean[: layout.parameters]))
        new = under_the_prior(fitter, centred, xs)
        new = widened(new, 0.5) if options.joint else new

    potential = fitter.potential(new)
    state = _carried_over(chain.state, potential, chain.rng)
    if state.is_valid:
        chain.potential, chain.state = potential, state
    else:
        fitter.steer(old_steering)
        chain.potential = fitter.potential(old)
    return is_strained


def _widened(fitter: Fitter, window: Window, reference: Reference, weight: float) -> Reference:
    if fitter.layout.parameters == fitter.layout.discrete:
        return reference
    draws = np.array(window.parameters)[:, fitter.groups.shared]
    return reference._replace(metric=widen_to(reference.metric, draws, weight))


def transplant(
    chain: Chain, fitter: Fitter, locate: Locate, budget: Budget, window: Window
) -> tuple[Potential, State] | None:
    """Fits a reference in other coordinates, and gives the chain's place there if it is faster."""
    old, size = chain.potential, chain.potential.layout.size
    fitter.rng = chain.rng
    fitter.draw_probes(budget.probe_pairs)
    fitter.release_steering()
    centre = old(np.zeros(size))[1][size:]
    centre[old.layout.parameters :] = window.total[old.layout.parameters :] / len(window.parameters)
    start, value = fitter.start(locate(centre), 20)
    if value == math.inf:
        return None
    new = start._replace(metric=old.reference.metric.without_swell())
    new = rescale(fitter, fit_moving(fitter, new, 10, is_final=True, may_correct=False))
    potential = fitter.potential(straighten(fitter, _widened(fitter, window, new, 0.7)))

    earlier = [_carried_over(state, old, chain.rng) for state in window.states[::2]]
    here = [chain.state, *(state for state in earlier if state.is_valid)]
    seed = chain.rng.integers(2**62)
    there = [state_for(potential, locate(state.x), chain.rng) for state in here]
    before, after = (
        _speed(*pair, budget, np.random.default_rng(seed))[0]
        for pair in ((old, here), (potential, there))
    )
    return (potential, there[0]) if after > _SOLVE_HANDICAP * before else None


def _carried_over(state: State, potential: Potential, rng: np.random.Generator) -> State:
    moved = state_for(potential, state.x, rng)
    steered = [block.span for block in potential.layout.blocks if block.steered]
    # Under a new feedback the same noise is another path, but the same z is a similar one.
    for span in steered:
        moved.q[span] = state.q[span]
    return State.at(potential, moved.q) if steered else moved


def _most_helpful(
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
        starts = [_carried_over(state, potential, trial_rng) for state in states]
        speed, is_good = _speed(potential, starts, budget, trial_rng)
        if speed > _CLEARLY_BETTER * record:
            best, record = reference, speed
        if is_good and best is reference and potential.cost == 1:
            break
    assert best is not None
    return best


def _speed(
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
