"""Tunes one move's step size and trajectory length."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .integrator import angle_of, step_of
from .transition import MAX_STEPS, Move

# A little over a quarter turn, after which a Gaussian target's draws are independent.
USUAL_DURATION = 1.8
_DURATIONS = (0.3, 0.7, 1.2, 2.8, 4.2)
_BEST_EFFICIENCY = 1.0  # antithetic draws are no help to tails
_FEWEST_TRIALS, _LONG_STREAK = 10, 16
_USUAL_BONUS = 1.25  # another length has to win by more than the noise of the comparison
_SMALLEST_ANGLE = 1e-9
_LEAVES, _MOST_DOUBLINGS = 4, 6  # of a U-turn trajectory: in the usual duration, and in all


@dataclass(frozen=True)
class Settings:
    """What the user fixed for a move. ``None`` is left to warm-up."""

    step_size: float | None = None
    num_steps: int | None = None
    kicks: bool = True
    adapt: bool = True
    target_accept_prob: float = 0.8

    duration: ClassVar[float] = USUAL_DURATION
    spare_steps: ClassVar[float] = -0.15
    """Added to a trajectory's number of steps before rounding up."""
    may_u_turn: ClassVar[bool] = False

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
        steps = self.num_steps or min(
            max(round(self.duration / angle_of(h)), 1), most_steps, like.most_steps
        )
        jitter = self.tunes_step and self.kicks
        return replace(like, step_size=h, num_steps=steps, kicks=self.kicks, jitter=jitter)


class ParameterSettings(Settings):
    """For a move that includes parameters, whose tails turn more slowly and are stiffer."""

    duration = 2.15
    spare_steps = 0.35
    may_u_turn = True


class StepSizeTuner:
    """Robbins–Monro on the log angle. It ends at the median, to discount a spell in a funnel."""

    def __init__(self, angle: float, target: float, widest: float) -> None:
        self._target, self._bounds = target, (math.log(_SMALLEST_ANGLE), math.log(widest))
        self._history = [math.log(min(angle, widest))]
        self._crossings, self._highs = 0, 1

    @property
    def angle(self) -> float:
        return math.exp(self._history[-1])

    @property
    def settled_angle(self) -> float:
        return math.exp(np.median(self._history[len(self._history) // 4 :]))

    def update(self, accept_prob: float) -> None:
        # Kesten's rule: the gain shrinks only as the target is crossed, so a far start is cheap.
        is_high = accept_prob > self._target
        self._crossings += is_high != (self._highs > 0)
        self._highs = self._highs + 1 if is_high else 0
        if self._highs % _LONG_STREAK == _LONG_STREAK - 1:  # out of the funnel, so recover quickly
            self._crossings //= 2
        moved = (
            self._history[-1] + 0.7 * (accept_prob - self._target) / (1 + self._crossings) ** 0.6
        )
        self._history.append(min(max(moved, self._bounds[0]), self._bounds[1]))


class LengthTuner:
    """Measures the usual trajectory length, then those that could beat it, and keeps the best.

    ``other_cost`` is what the rest of an iteration costs, in evaluations.
    """

    def __init__(
        self,
        move: Move,
        settings: Settings,
        trials: int,
        other_cost: float,
        is_parameter: np.ndarray,
    ) -> None:
        angle = angle_of(move.step_size)

        def lasting(duration: float) -> Move:
            steps = min(max(math.ceil(duration / angle + settings.spare_steps), 1), move.most_steps)
            h = (
                step_of(min(duration / steps, 1.15 * angle))
                if settings.tunes_step
                else move.step_size
            )
            return replace(move, step_size=h, num_steps=steps)

        self.current = self._usual = lasting(settings.duration)
        others = {m.num_steps: m for m in map(lasting, _DURATIONS)}
        self._others = [m for steps, m in others.items() if steps != self._usual.num_steps]
        if settings.may_u_turn and settings.tunes_step and self._usual.num_steps >= _LEAVES:
            self._others.append(_with_u_turns(self._usual))
        self._spent: dict[Move, list[int]] = defaultdict(list)
        self._jumps: dict[Move, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        self._count, self._first_round = 0, max(trials // 3, _FEWEST_TRIALS)
        self._other_cost, self._is_parameter = other_cost, is_parameter

    def record(self, before: np.ndarray, after: np.ndarray, evaluations: int) -> None:
        self._spent[self.current].append(evaluations)
        self._jumps[self.current].append((before, after))
        self._count += 1
        if self._count == self._first_round:
            bar = self._scores()[self._usual]
            self._others = [m for m in self._others if _BEST_EFFICIENCY / self._cost(m) > bar]
        if self._count >= self._first_round:
            turns = [*self._others, self._usual]
            self.current = turns[self._count % len(turns)]

    def best(self) -> Move:
        scores = self._scores()
        return max(scores, key=scores.__getitem__, default=self._usual)

    def _cost(self, move: Move) -> float:
        spent = self._spent[move] or [move.num_steps * (2 * _LEAVES if move.doublings else 1)]
        return float(np.mean(spent) + self._other_cost) / (
            _USUAL_BONUS if move == self._usual else 1
        )

    def _scores(self) -> dict[Move, float]:
        tried = {
            m: np.array(jumps) for m, jumps in self._jumps.items() if len(jumps) >= _FEWEST_TRIALS
        }
        if not tried:
            return {}
        everything = np.concatenate(list(tried.values()))
        return {
            move: efficiency(decorrelations(jumps, everything), self._is_parameter)
            / self._cost(move)
            for move, jumps in tried.items()
        }


def _with_u_turns(usual: Move) -> Move:
    stride = math.ceil(usual.num_steps / _LEAVES)
    doublings = min(int(math.log2(_LEAVES * usual.most_steps / stride)), _MOST_DOUBLINGS)
    return replace(usual, num_steps=stride, doublings=doublings)


def decorrelations(jumps: np.ndarray, everything: np.ndarray) -> np.ndarray:
    """One less the correlation across ``(before, after)`` pairs: of each value, and of its size.

    Sizes expose a length that flips a value's sign without exploring its magnitude.
    """
    centre = everything.mean((0, 1))
    return np.array(
        [
            0.5
            * (np.diff(f(jumps - centre), axis=1)[:, 0] ** 2).mean(0)
            / (f(everything - centre).var((0, 1)) + 1e-300)
            for f in (np.positive, np.abs)
        ]
    )


def efficiency(decorrelation: np.ndarray, is_parameter: np.ndarray) -> float:
    """Effective samples per transition, were each coordinate a first-order autoregression."""
    clipped = decorrelation.clip(1e-9, 1.5)
    bulk, sizes = clipped / (2 - clipped)
    return min(1 / worst(1 / bulk, is_parameter), 1.5 * float(np.median(sizes)), _BEST_EFFICIENCY)


def worst(values: np.ndarray, is_parameter: np.ndarray) -> float:
    """The worst parameter or a bad path node; the worst of many nodes would be mostly noise."""
    values = np.nan_to_num(values, nan=1e6, posinf=1e6)
    nodes = values[~is_parameter]
    return float(
        max(values[is_parameter].max(initial=0), np.quantile(nodes, 0.8) if len(nodes) else 0)
    )
