"""Puts a new chain in the posterior, with a first reference and first step sizes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..reference.fit import Fitter
from ..reference.metric_fit import first_scales, rescale
from ..reference.modes import Found, find_posterior
from ..reference.moving_fit import fit_moving
from ..reference.potential import Reference
from .chain import Chain
from .options import Options
from .refit import under_the_prior
from .transition import State, transition
from .tuning import Settings


def first_reference(
    fitter: Fitter,
    options: Options,
    starts: Sequence[np.ndarray],
    may_search: bool,
    rng: np.random.Generator,
) -> tuple[Found, np.ndarray] | None:
    """A reference, and a flat vector to start from: ``starts[0]`` unless it may search."""
    x = starts[0]
    if may_search:
        found = find_posterior(fitter, starts, rng)
    else:
        reference, value = fitter.start(x, 40)
        found = Found(first_scales(fitter, reference), True, None) if value < math.inf else None
    if found is None:
        fitter.release_steering()
        return None
    reference = rescale(fitter, fit_moving(fitter, found.reference, 10))
    if may_search or fitter.steering():
        x = _typical_point(fitter, reference, rng, x)
    if not options.fitted and reference.paths:
        reference = under_the_prior(fitter, reference, [x])
    return found._replace(reference=reference), x


def _typical_point(
    fitter: Fitter, reference: Reference, rng: np.random.Generator, otherwise: np.ndarray
) -> np.ndarray:
    """A rough path drawn from the reference: the smooth mean is not typical of the posterior."""
    potential, size = fitter.potential(reference), fitter.layout.size
    level = potential(np.zeros(size))[0]
    for shrink in (1.0, 1.0, 0.5, 0.2, 0.0):
        q = shrink * rng.standard_normal(size) * (np.arange(size) >= fitter.layout.discrete)
        state = State.at(potential, q)
        if state.is_valid and state.psi < level + 10 + 0.5 * size:
            return state.x
    return otherwise


def find_first_steps(chain: Chain, all_settings: Sequence[Settings]) -> None:
    for k, settings in enumerate(all_settings):
        angle = settings.widest_angle
        while settings.step_size is None and angle > 1e-8:
            move = replace(settings.move(chain.moves[k], angle), num_steps=1, retries=False)
            outcomes = [
                transition(chain.potential, chain.state, move, chain.rng)[1] for _ in range(3)
            ]
            if np.mean([outcome.accept_prob for outcome in outcomes]) > settings.target_accept_prob:
                break
            angle *= 0.6
        chain.moves[k] = settings.move(chain.moves[k], angle)
