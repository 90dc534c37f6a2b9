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
from .options import Budget, Options
from .transition import State
from .trial import carried_over, most_helpful, speed_of

_SOLVE_HANDICAP = 1.3  # a solve costs more than the gradient it is counted as

Locate = Callable[[np.ndarray], np.ndarray]


@dataclass
class Window:
    """What is kept of the draws since the last refit."""

    total: np.ndarray
    parameters: list[np.ndarray] = field(default_factory=list)
    states: list[State] = field(default_factory=list)

    def mean(self) -> np.ndarray:
        return self.total / len(self.parameters)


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
    mean = window.mean()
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
            new = most_helpful(candidates(), fitter, budget, window.states, chain.rng)
    else:
        is_strained = False
        centred = Reference(old.metric._replace(centre=mean[: layout.parameters]))
        new = under_the_prior(fitter, centred, xs)
        new = widened(new, 0.5) if options.joint else new

    potential = fitter.potential(new)
    state = carried_over(chain.state, potential, chain.rng)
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
    old = chain.potential
    fitter.rng = chain.rng
    fitter.draw_probes(budget.probe_pairs)
    fitter.release_steering()
    centre = window.mean()
    centre[: old.layout.parameters] = old.reference.metric.centre
    start, value = fitter.start(locate(centre), 20)
    if value == math.inf:
        return None
    new = start._replace(metric=old.reference.metric.without_swell())
    new = rescale(fitter, fit_moving(fitter, new, 10, is_final=True, may_correct=False))
    potential = fitter.potential(straighten(fitter, _widened(fitter, window, new, 0.7)))

    earlier = [carried_over(state, old, chain.rng) for state in window.states[::2]]
    here = [chain.state, *(state for state in earlier if state.is_valid)]
    seed = chain.rng.integers(2**62)
    there = [state_for(potential, locate(state.x), chain.rng) for state in here]
    before, after = (
        speed_of(*pair, budget, np.random.default_rng(seed))[0]
        for pair in ((old, here), (potential, there))
    )
    return (potential, there[0]) if after > _SOLVE_HANDICAP * before else None
