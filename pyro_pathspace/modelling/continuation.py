"""Draws a path at new times, given its values on a mesh.

Within a step the Euler scheme holds drift and scale fixed, so given both ends the path is a
Brownian bridge there. Past the last node the scheme simply goes on.
"""

from __future__ import annotations

import numpy as np
import torch

from .callbacks import time_leading, times_leading
from .diffusion import Diffusion


class Continuation:
    """From ``old`` times to ``new`` ones, both ``(*batch, nodes)``; none may precede the origin.

    :param longest: The longest step to take past the old times.
    """

    def __init__(self, old: np.ndarray, new: np.ndarray, longest: float) -> None:
        rows = [
            _place(before, after, longest)
            for before, after in zip(*(a.reshape(-1, a.shape[-1]) for a in (old, new)), strict=True)
        ]
        length = max(len(row[-1]) for row in rows)
        rows = [(*row[:-1], np.pad(row[-1], (0, length - len(row[-1])), "edge")) for row in rows]
        columns = (np.reshape(part, (*new.shape[:-1], -1)) for part in zip(*rows, strict=True))
        self.left, self.fraction, self.ahead, self.future = columns
        """The old node at or before each new one, and how far on it lies; its place in the
        future times, or zero; and those times, from the last old one."""
        self._old, self.right = old, np.minimum(self.left + 1, old.shape[-1] - 1)
        start, end = (np.take_along_axis(old, nodes, -1) for nodes in (self.left, self.right))
        self._start = start
        # Brownian motion is drawn at the old nodes and the new ones together.
        together = np.concatenate([old, start + self.fraction * (end - start)], -1)
        order = together.argsort(-1, kind="stable")
        self._rank = order.argsort(-1)
        ordered = np.take_along_axis(together, order, -1)
        self._spread = np.sqrt(np.diff(ordered, prepend=ordered[..., :1]))

    def draw(self, law: Diffusion, path: torch.Tensor) -> torch.Tensor:
        states, scheme = law.time_first(path), law.scheme
        result = before = _pick(states, self.left)
        if self.fraction.any():
            fraction = time_leading(self.fraction, states, True)
            bridge = self._bridge(states, law.noise_dim or states.shape[-1], fraction)
            if scheme.lamperti is None:
                scale = scheme.scale_at(times_leading(self._start, states), before)
                bridge = scheme.times(scale, bridge)
            line = scheme.to_working(before).lerp(
                scheme.to_working(_pick(states, self.right)), fraction
            )
            working = torch.where(scheme.is_state(line + bridge), line + bridge, line)
            result = torch.where(fraction > 0, scheme.from_working(working), before)
        if self.ahead.any():
            later = _pick(law.simulate(states[-1], self.future), self.ahead)
            result = torch.where(time_leading(self.ahead, states, True) > 0, later, result)
        return law.from_time_first(result)

    def _bridge(self, states: torch.Tensor, width: int, fraction: torch.Tensor) -> torch.Tensor:
        spread = time_leading(self._spread, states, True)
        noise = torch.randn((len(spread), *states.shape[1:-1], width), dtype=states.dtype)
        motion, count = _pick((noise * spread).cumsum(0), self._rank), self._old.shape[-1]
        return motion[count:] - _pick(motion, self.left).lerp(_pick(motion, self.right), fraction)


def _pick(states: torch.Tensor, nodes: np.ndarray) -> torch.Tensor:
    index = time_leading(nodes, states, True, torch.int64)
    return states.gather(0, index.expand(len(index), *states.shape[1:]))


def _place(old: np.ndarray, new: np.ndarray, longest: float) -> tuple[np.ndarray, ...]:
    slack = max(1e-7 * np.diff(old).min(initial=longest), 1e-15 * np.abs(old).max())
    left = np.searchsorted(old, new + slack, "right") - 1
    beyond = new - old[left]
    is_future = (left == len(old) - 1) & (beyond > slack)
    steps = np.append(np.diff(old), np.inf)[left]
    fraction = np.where(beyond > slack, beyond / steps, 0.0)

    knots = np.append(old[-1], new[is_future])
    counts = np.ceil(np.diff(knots) / longest - 1e-6).clip(1).astype(np.int64)
    positions = np.append(0, counts.cumsum())
    if positions[-1] > 1e7:
        raise ValueError("the new times are over ten million steps past the fitted ones.")
    ahead = np.zeros(len(new), np.int64)
    ahead[is_future] = positions[1:]
    return left, fraction, ahead, np.interp(np.arange(positions[-1] + 1), positions, knots)
