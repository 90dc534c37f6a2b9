"""Tunes one move's step size and trajectory length."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .integrator import angle_of, step_of
from .transition import Move

# A little over a quarter turn, after which a Gaussian target's draws are independent.
USUAL_DURATION = 1.8
_DURATIONS = (0.3, 0.7, 1.2, USUAL_DURATION, 2.6, 4.0)
_USUAL_BONUS = 1.15  # another length has to win by more than the noise of the comparison
MAX_STEPS = 256
_SMALLEST_ANGLE = 1e-9


@dataclass(frozen=True)
class Settings:
    """What the user fixed for a move. ``None`` is left to warm-up."""

    step_size: float | None = None
    num_steps: int | None = None
    kicks: bool = True
    adapt: bool = True
    target_accept_prob: float = 0.8

    @property
    def tunes_step(self) -> bool:
        return self.step_size is None and self.adapt

    @property
    def widest_angle(self) -> float:
        # Past half a turn in all, a longer step only brings the path back.
        several = self.num_steps is not None and self.num_steps > 1
        return 2.4 / self.num_steps if several and self.num_steps else USUAL_DURATION

    def move(self, like: Move, angle: float, most_steps: int = MAX_STEPS) -> Move:
        h = self.step_size or step_of(angle)
        steps = self.num_steps or min(max(round(USUAL_DURATION / angle_of(h)), 1), most_steps)
        jitter = self.tunes_step and self.kicks
        return replace(like, step_size=h, num_steps=steps, kicks=self.kicks, jitter=jitter)


class StepSizeTuner:
    """Robbins–Monro on the log angle, averaged over the later half of the updates."""

    def __init__(self, angle: float, target: float, widest: float) -> None:
        self._target, self._bounds = target, (math.log(_SMALLEST_ANGLE), math.log(widest))
        self._history = [math.log(min(angle, widest))]
        self._crossings, self._was_high = 0, True

    @property
    def angle(self) -> float:
        return math.exp(self._history[-1])

    @property
    def settled_angle(self) -> float:
        return math.exp(np.mean(self._history[len(self._history) // 2 :]))

    def update(self, accept_prob: float) -> None:
        # Kesten's rule: the gain shrinks only as the target is crossed, so a far start is cheap.
        is_high = accept_prob > self._target
        self._crossings += is_high != self._was_high
        self._was_high = is_high
        moved = self._history[-1] + 0.7 * (accept_prob - self._target) / (1 + self._crossings) ** 0.6
        self._history.append(min(max(moved, self._bounds[0]), self._bounds[1]))


class LengthTuner:
    """Tries several trajectory lengths in turn, and keeps the most efficient."""

    def __init__(self, move: Move, settings: Settings) -> None:
        angle = angle_of(move.step_size)
        lengths: dict[Move, float] = {}
        for duration in _DURATIONS:
            steps = min(max(math.ceil(duration / angle - 0.15), 1), MAX_STEPS)
            h = step_of(min(duration / steps, 1.15 * angle)) if settings.tunes_step else move.step_size
            candidate = replace(move, step_size=h, num_steps=steps)
            bonus = _USUAL_BONUS if duration == USUAL_DURATION else 1.0
            too_short = steps == 1 and duration < 0.6 * angle
            if not too_short or duration == USUAL_DURATION:
                lengths[candidate] = max(bonus, lengths.get(candidate, 0.0))
        self._bonus, self.candidates = np.array(list(lengths.values())), list(lengths)
        self._jumps: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def current(self) -> Move:
        return self.candidates[len(self._jumps) % len(self.candidates)]

    def record(self, before: np.ndarray, after: np.ndarray) -> None:
        self._jumps.append((before, after))

    def best(self, other_cost: float, is_parameter: np.ndarray) -> Move:
        """``other_cost`` is what the rest of an iteration costs, in evaluations."""
        count = len(self.candidates)
        if len(self._jumps) < 5 * count:
            return self.candidates[int(self._bonus.argmax())]
        jumps = np.array(self._jumps)
        jumps = jumps - jumps.mean((0, 1))
        scores = []
        for k, candidate in enumerate(self.candidates):
            # Squares guard against lengths that flip a value's sign without exploring its size.
            bulk, tails = (_efficiency(jumps[k::count] ** p, jumps**p) for p in (1, 2))
            slowest = worst(1 / (np.minimum(bulk, 1.5 * tails) + 1e-12), is_parameter)
            scores.append(1 / slowest / (candidate.num_steps + other_cost))
        return self.candidates[int(np.argmax(self._bonus * scores))]


def _efficiency(jumps: np.ndarray, everything: np.ndarray) -> np.ndarray:
    """Effective samples per transition, were each coordinate a first-order autoregression."""
    variance = everything.var((0, 1)) + 1e-300
    decorrelation = np.minimum(0.5 * (np.diff(jumps, axis=1)[:, 0] ** 2).mean(0) / variance, 1.4)
    return np.asarray(decorrelation / (2 - decorrelation))


def worst(values: np.ndarray, is_parameter: np.ndarray) -> float:
    """The worst parameter or a bad path node; the worst of many nodes would be mostly noise."""
    values = np.nan_to_num(values, nan=1e6, posinf=1e6)
    nodes = values[~is_parameter]
    return float(max(values[is_parameter].max(initial=0), np.quantile(nodes, 0.8) if len(nodes) else 0))
