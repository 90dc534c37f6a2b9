"""What the user chose, and the moves and effort that follow from it."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from itertools import pairwise

import numpy as np

from ..layout import Layout
from .transition import Move
from .tuning import ParameterSettings, Settings

_MOST_WATCHED = 48


@dataclass(frozen=True)
class Options:
    settings: Settings
    """For the last move: the paths', or the only one."""
    joint: bool
    fitted: bool
    is_native: bool = True


def blocks_to_move(layout: Layout, options: Options) -> list[tuple[Move, Settings]]:
    """The parameters' move, then the paths'; or one move for both."""
    chosen = options.settings
    is_hmc = chosen.kicks and chosen.num_steps != 1
    self_tuning = Settings(target_accept_prob=chosen.target_accept_prob) if is_hmc else Settings()
    moves = []
    for start, stop in pairwise([layout.held, *[layout.parameters][options.joint :], layout.size]):
        if start == stop:
            continue
        moves_paths = stop > layout.parameters
        settings = chosen if moves_paths or (chosen.kicks and not layout.blocks) else self_tuning
        if start < layout.parameters and options.fitted:
            settings = ParameterSettings(**asdict(settings))
        retries = settings.tunes_step and settings.num_steps is None
        moves.append((settings.move(Move(start, stop, 1.0, 1, retries=retries), 0.5), settings))
    return moves


@dataclass(frozen=True)
class Budget:
    """Rough costs in microseconds. They are modelled, not timed, so a seed fixes the result."""

    size: int
    is_native: bool
    has_solve: bool

    @property
    def gradient(self) -> float:
        return (2 if self.is_native else 2000) + (0.024 if self.has_solve else 0.012) * self.size

    @property
    def handover(self) -> float:
        """Of one draw to Pyro's driver."""
        return 120 + 0.03 * self.size

    def transition(self, gradients: float) -> float:
        return 10 + 0.008 * self.size + gradients * self.gradient

    @property
    def repeats(self) -> int:
        """Sweeps in one iteration of warm-up."""
        return int(np.clip(1000 / self.gradient, 1, 4))

    @property
    def probe_pairs(self) -> int:
        return int(np.clip(2500 / self.gradient, 2, 16))


def watched(layout: Layout) -> np.ndarray:
    """A few parameters and path nodes that stand for all the rest."""
    local = layout.local.ravel()
    shared = np.setdiff1d(np.arange(layout.held, layout.parameters), local)
    free = [block.start + np.flatnonzero(~block.pinned) for block in layout.blocks]
    groups = (shared, local, np.concatenate([local[:0], *free]))
    return np.concatenate([some_of(group) for group in groups])


def some_of(positions: np.ndarray) -> np.ndarray:
    picks = np.linspace(0, len(positions) - 1, min(len(positions), _MOST_WATCHED))
    return positions[picks.round().astype(np.int64)]
