"""A trajectory that doubles until it turns back (Hoffman & Gelman), sampled by weight (Betancourt).

A leaf of the tree is ``move.num_steps`` steps of the integrator, which keeps Python's share small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..compiler import Function
from .integrator import acceptance
from .native import Proposal, propose
from .transition import Move, Outcome, State, has_diverged, jittered


class Stretch(NamedTuple):
    """Consecutive leaves. Velocities and ends are in the direction in which it was built."""

    near: Proposal
    far: Proposal
    chosen: State
    log_weight: float


def _has_turned(near: Proposal, far: Proposal, move: Move) -> bool:
    across = (far.state.q - near.state.q)[move.start : move.stop]
    return bool(across @ near.v < 0 or across @ far.v < 0)


def _reversed(leaf: Proposal) -> Proposal:
    return leaf._replace(v=-leaf.v)


def until_u_turn(
    potential: Function, state: State, move: Move, rng: np.random.Generator
) -> tuple[State, Outcome]:
    h, leaves = jittered(move, rng.random()) if move.jitter else move.step_size, []

    def beyond(last: Proposal, depth: int) -> Stretch | None:
        """``2 ** depth`` more leaves, unless they diverge or turn back among themselves."""
        if depth == 0:
            leaf = propose(potential, last.state, last.v, move, h, move.num_steps)
            leaves.append(leaf := leaf._replace(error=last.error + leaf.error))
            is_lost = has_diverged(leaf.error, move)
            return None if is_lost else Stretch(leaf, leaf, leaf.state, -leaf.error)
        first = beyond(last, depth - 1)
        second = first and beyond(first.far, depth - 1)
        if first is None or second is None or _has_turned(first.near, second.far, move):
            return None
        total = np.logaddexp(first.log_weight, second.log_weight)
        takes_second = rng.random() < acceptance(total - second.log_weight)
        return Stretch(first.near, second.far, (second if takes_second else first).chosen, total)

    root = Proposal(state, rng.standard_normal(move.stop - move.start), 0.0, 0)
    near, far, chosen, log_weight = root, root, state, 0.0
    for depth in range(move.doublings):
        if rng.random() < 0.5:
            near, far = _reversed(far), _reversed(near)
        if (new := beyond(far, depth)) is None:
            break
        # Favouring the new half leaves the target as it is, and moves further.
        if rng.random() < acceptance(log_weight - new.log_weight):
            chosen = new.chosen
        far, log_weight = new.far, np.logaddexp(log_weight, new.log_weight)
        if _has_turned(near, far, move):
            break
    return chosen, Outcome(
        float(np.mean([acceptance(leaf.error) for leaf in leaves])),
        chosen is not state,
        has_diverged(leaves[-1].error, move),
        sum(leaf.evaluations for leaf in leaves),
    )
