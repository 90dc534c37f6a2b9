"""What every step in fitting a reference works with: the model, probe points and potentials."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..compiler import Function
from ..layout import Layout
from .parameters import Groups, Metric
from .path_fit import PathFitter
from .potential import Potential, Reference
from .transport import Features

HALF_WIDTH = 1.8  # how far to either side fits are made, in posterior standard deviations


class Prober:
    """Every average is over the same antithetic probe points, until new ones are drawn."""

    def __init__(self, layout: Layout, density: Function, carried: int = 0) -> None:
        self._carried = carried
        self.layout, self.groups, self.density = layout, Groups.of(layout), density
        self._potentials: dict[tuple[bool, Features], Potential] = {}
        self.probes = self.path_probes = np.zeros((2, layout.size))

    def draw_probes(self, pairs: int, rng: np.random.Generator) -> None:
        # Random signs have exactly unit variance, which takes most noise out of the averages.
        signs = 2.0 * rng.integers(0, 2, (pairs, self.layout.size)) - 1
        signs[:, : self.layout.discrete] = 0.0
        self.probes = np.concatenate([signs, -signs])
        self.path_probes = self.probes.copy()
        self.path_probes[:, : self.layout.parameters] = 0.0

    @property
    def calls(self) -> int:
        return sum(potential.calls for potential in self._potentials.values())

    def potential(self, reference: Reference) -> Potential:
        if reference.form not in self._potentials:
            self._potentials[reference.form] = Potential(
                self.layout, self.density, reference, self._carried
            )
        self._potentials[reference.form].use(reference)
        return self._potentials[reference.form]


class Fitter(Prober):
    rng: np.random.Generator
    """The one that drew the probes."""

    def __init__(
        self,
        layout: Layout,
        density: Function,
        temper: Callable[[float, float], None],
        ranks: Sequence[int],
    ) -> None:
        super().__init__(layout, density)
        self.paths = PathFitter(layout, density, ranks)
        self.temper = temper

    def draw_probes(self, pairs: int, rng: np.random.Generator) -> None:
        super().draw_probes(pairs, rng)
        self.paths.probes, self.rng = self.path_probes, rng

    def allowance(self, calls: float, report: Callable[[float], object]) -> Callable[[], bool]:
        """Tells whether fewer than so many potentials have been evaluated since now."""
        before = self.calls + self.paths.potential.calls

        def may_go_on() -> bool:
            report(share := (self.calls + self.paths.potential.calls - before) / calls)
            return share < 1

        return may_go_on

    def start(self, x: np.ndarray, rounds: int) -> tuple[Reference, float]:
        """A fit of the paths at the parameters in ``x``, and its score."""
        theta = x[: self.layout.parameters].copy()
        paths = self.paths.narrowed(self.paths.around(x), 2.0)
        paths, found = self.paths.settle(theta, paths, rounds, afresh=True, enough=0.5)
        scales = np.where(np.arange(len(theta)) < self.layout.discrete, 1.0, 0.01)
        return Reference(Metric.diagonal(self.groups, theta, scales), paths), found.value
