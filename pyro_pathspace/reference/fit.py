"""What every step in fitting a reference works with: the model, probe points and potentials."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..compiler import Function
from ..layout import Guide, Layout
from .curvature import Steering
from .parameters import Groups, Metric
from .path_fit import PathFitter
from .potential import Potential, Reference
from .transport import Features

HALF_WIDTH = 1.8  # how far to either side fits are made, in posterior standard deviations


class Fitter:
    """Every average is over the same antithetic probe points, until new ones are drawn."""

    rng: np.random.Generator
    """That of the chain which is being served."""

    def __init__(
        self,
        layout: Layout,
        density: Function,
        steerings: Sequence[Steering],
        temper: Callable[[float, float], None],
        x: np.ndarray,
    ) -> None:
        self.layout, self.groups, self.density = layout, Groups.of(layout), density
        self.paths = PathFitter(layout, density, steerings, x)
        self._potentials: dict[tuple[bool, Features], Potential] = {}
        self._steerings, self.temper = steerings, temper
        self.probes = self.paths.probes

    def steering(self) -> list[Guide]:
        return [steering.feedback() for steering in self._steerings]

    def steer(self, guides: Sequence[Guide]) -> None:
        for steering, guide in zip(self._steerings, guides, strict=True):
            steering.steer(guide)

    def release_steering(self) -> None:
        self.steer([Guide._make(map(np.zeros_like, guide)) for guide in self.steering()])

    def draw_probes(self, pairs: int) -> None:
        # Random signs have exactly unit variance, which takes most noise out of the averages.
        signs = 2.0 * self.rng.integers(0, 2, (pairs, self.layout.size)) - 1
        signs[:, : self.layout.discrete] = 0.0
        self.probes = np.concatenate([signs, -signs])
        self.paths.use_probes(self.probes)

    def potential(self, reference: Reference) -> Potential:
        if reference.form not in self._potentials:
            self._potentials[reference.form] = Potential(self.layout, self.density, reference)
        self._potentials[reference.form].use(reference)
        return self._potentials[reference.form]

    def start(self, x: np.ndarray, rounds: int) -> tuple[Reference, float]:
        """A fit of the paths at the parameters in ``x``, and its score."""
        self.release_steering()
        theta = x[: self.layout.parameters].copy()
        paths = self.paths.narrowed(self.paths.around(x), 2.0)
        paths, found = self.paths.settle(theta, paths, rounds, steer=True, enough=0.5)
        scales = np.where(np.arange(len(theta)) < self.layout.discrete, 1.0, 0.01)
        return Reference(Metric.diagonal(self.groups, theta, scales), paths), found.value
