"""Finds the posterior, and fits a reference there that moves with the parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from ..compiler import Function
from ..layout import Layout
from . import transport
from .curvature import Steering
from .gaussian import Markov, still
from .parameters import Curvature, Groups, Metric, choose_swell, newton_step, rewhiten
from .path_fit import PathFitter, Paths, line_search, score
from .potential import Potential, Reference
from .response import respond
from .transport import Features

MOST_FEATURES = 24
_MOST_SLOPES = 60_000_000
_HALF_WIDTH = 1.8  # in posterior standard deviations
_SEARCH_ROUNDS = 60
_CURVATURE_FLOOR = 0.04  # so a spread grows at most fivefold in one update
_PROBE = 1e-3
_MISFIT_POINTS = 12
_MOST_SWELLING = 32
_TOLERABLE_MISFIT = 1.0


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

    def steering(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [steering.feedback() for steering in self._steerings]

    def steer(self, feedbacks: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        for steering, feedback in zip(self._steerings, feedbacks, strict=True):
            steering.steer(*feedback)

    def release_steering(self) -> None:
        self.steer(
            [(np.zeros_like(gain), np.zeros_like(centre)) for gain, centre in self.steering()]
        )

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

    def first_scales(self, reference: Reference) -> Reference:
        for _ in range(6):
            reference = self.rescale(reference)
        return reference

    def search(self, reference: Reference) -> tuple[Reference, bool]:
        """Climbs the evidence bound, with the paths integrated out. Says whether it got there.

        A scale and a path are never optimised together: that optimum is degenerate.
        """
        if self.layout.parameters == self.layout.discrete:
            return self.refit(reference, 50), True
        reference = self.first_scales(reference)
        for _ in range(_SEARCH_ROUNDS):
            reference = self.refit(reference, 10, side_rounds=2)
            spreads = reference.metric.spreads(self.groups)
            reference, gain = self._step_parameters(self.rescale(reference))
            growth = np.log(reference.metric.spreads(self.groups) / spreads)
            if (
                gain < 0.3 + 0.01 * len(spreads)
                and np.abs(growth[self.groups.shared]).max(initial=0) < 0.7
            ):
                return reference, True
        return reference, False

    def follow(self, reference: Reference, mean: np.ndarray) -> Reference:
        """Refits around the chain's mean, which may lie in another mode than the last fit."""
        if not reference.paths:
            reference = reference._replace(paths=self.paths.prior)
        reference = reference._replace(metric=reference.metric.without_swell())
        reference = self.recentre(reference, mean[: self.layout.parameters].copy())
        reference = reference._replace(paths=self.paths.around(mean, reference.paths))
        return self.rescale(self.refit(reference, 10, least_pull=0.05))

    def refit(
        self, reference: Reference, rounds: int, side_rounds: int = 3, least_pull: float = 1e-9
    ) -> Reference:
        """Refits the paths at the metric's centre, and their response around it."""
        metric = reference.metric
        paths, found = self.paths.settle(metric.centre, reference.paths, rounds, steer=True)
        fitted = Reference(metric, paths)
        if not paths or found.value == math.inf or self.layout.parameters == self.layout.discrete:
            return fitted
        features = self._choose_features(fitted, least_pull)
        indices = [features.indices(self.groups, b.shape[1]) for b in self.layout.blocks]
        widths = _HALF_WIDTH * metric.spreads(self.groups)
        if not any(map(len, indices)):
            return fitted
        on_axes: list[list[tuple[np.ndarray, Paths]]] = []
        for moving in max(indices, key=len):
            change = np.zeros(len(widths))
            change[moving] = widths[moving]
            change, below, above = self._either_side(
                reference._replace(paths=paths), change, side_rounds
            )
            on_axes.append([(-change, below), (change, above)])

        def responding(off_axes: list[tuple[np.ndarray, Paths]]) -> Reference:
            responses = []
            for k, index in enumerate(indices):
                fits = [*(fit for pair in on_axes[: len(index)] for fit in pair), *off_axes]
                deltas = np.array([change[index] for change, _ in fits])
                own = [fit[k] for _, fit in fits]
                responses.append(
                    respond(paths[k], own, deltas) if len(index) else still(paths[k], 0)
                )
            return Reference(metric, paths, tuple(responses), features)

        moving = responding([])
        moving = responding(self._off_axes(moving, min(2 * len(on_axes), len(self.probes))))
        # Where the response misleads, as when the fits on either side found other modes, drop it.
        unmoved = moving._replace(
            responses=tuple(still(p, len(i)) for p, i in zip(paths, indices, strict=True))
        )
        with_it, without = (
            score(self.potential(r), self.probes).energies for r in (moving, unmoved)
        )
        moving = moving if np.mean(with_it < without + 1) >= 0.3 else unmoved
        return self._corrected_if_worthwhile(moving)

    def _off_axes(self, reference: Reference, count: int) -> list[tuple[np.ndarray, Paths]]:
        """Means at parameters drawn from the metric, which show how parameters interact."""
        fits = []
        for _ in range(count):
            change = self._typical_change(reference)
            guess = self.predict(reference, change)
            paths, found = self.paths.settle(
                reference.metric.centre + change, guess, 3, means_only=True
            )
            if found.value < math.inf:
                fits.append((change, paths))
        return fits

    def _typical_change(self, reference: Reference) -> np.ndarray:
        u = self.rng.standard_normal(self.layout.parameters).clip(-2, 2)
        u[: self.layout.discrete] = 0.0
        metric = Metric(*map(torch.from_numpy, reference.metric))
        return transport.parameters_at(self.groups, metric, torch.from_numpy(u))[0].numpy()

    def _corrected_if_worthwhile(self, reference: Reference) -> Reference:
        """The correction triples the cost, so it must remove a good part of the misfit."""
        count, size = self.layout.parameters, self.layout.size
        points = np.zeros((_MISFIT_POINTS, size))
        points[:, :count] = 1.3 * self.rng.standard_normal((len(points), count)).clip(-2, 2)
        points[:, : self.layout.discrete] = 0.0

        def misfit(candidate: Reference) -> float:
            """The mean's distance from the paths' conditional mean, in nats."""
            potential, found = self.potential(candidate), []
            for point in points:
                slope = score(potential, self.paths.probes, point).gradient[count:]
                found.append(0.5 * float(slope @ slope))
            return float(np.quantile(np.nan_to_num(found, nan=1e300, posinf=1e300), 0.75))

        plain = misfit(reference)
        if plain < _TOLERABLE_MISFIT:
            return reference
        corrected = reference._replace(features=reference.features._replace(corrected=True))
        return corrected if misfit(corrected) < 0.4 * plain else reference

    def _either_side(
        self, reference: Reference, change: np.ndarray, rounds: int
    ) -> tuple[np.ndarray, Paths, Paths]:
        for _ in range(4):
            sides = [self._settle_at(reference, sign * change, rounds) for sign in (-1, 1)]
            if sides[0] is not None and sides[1] is not None:
                return change, sides[0], sides[1]
            change = change / 4
        return change, reference.paths, reference.paths

    def _settle_at(self, reference: Reference, change: np.ndarray, rounds: int) -> Paths | None:
        theta = reference.metric.centre + change
        guesses = [reference.paths, self.predict(reference, change)][
            : 1 + bool(reference.responses)
        ]
        guess = min(guesses, key=lambda paths: self.paths.score(theta, paths).value)
        paths, found = self.paths.settle(theta, guess, rounds)
        return paths if found.value < math.inf else None

    def predict(self, reference: Reference, change: np.ndarray) -> Paths:
        """The paths' Gaussians after a change in the parameters."""
        if not reference.responses:
            return reference.paths
        tensors = reference.with_arrays(
            {k: torch.from_numpy(a) for k, a in reference.arrays().items()}
        )
        predicted = []
        for block, markov, response in zip(
            self.layout.blocks, tensors.paths, tensors.responses, strict=True
        ):
            delta = change[reference.features.indices(self.groups, block.shape[1])]
            predicted.append(
                Markov(
                    *(f.numpy() for f in transport.moved(markov, response, torch.from_numpy(delta)))
                )
            )
        return tuple(predicted)

    def recentre(self, reference: Reference, theta: np.ndarray) -> Reference:
        paths = self.predict(reference, theta - reference.metric.centre)
        return reference._replace(metric=reference.metric._replace(centre=theta), paths=paths)

    def _choose_features(self, reference: Reference, least_pull: float) -> Features:
        """The shared parameters that pull hardest on the paths, as many as memory allows."""
        per_feature = sum(field.size for markov in reference.paths for field in markov[:-1])
        room = min(MOST_FEATURES, max(_MOST_SLOPES // per_feature, 3))
        centre, spreads = reference.metric.centre, reference.metric.spreads(self.groups)
        base = self.paths.force(centre, reference.paths)

        def pull(j: int) -> float:
            theta = centre + spreads * (np.arange(len(centre)) == j)
            change = self.paths.force(theta, reference.paths) - base
            return float(np.nan_to_num(np.linalg.norm(change), nan=np.inf))

        pulls = {int(j): pull(j) for j in self.groups.shared if j >= self.layout.discrete}
        strongest = sorted((j for j in pulls if pulls[j] > least_pull), key=pulls.__getitem__)
        return Features(tuple(sorted(strongest[-room:])), self.groups.in_plate)

    def curvature(self, potential: Potential, points: np.ndarray) -> Curvature | None:
        """The mean Hessian in ``u``. One probe serves the same parameter of every member."""
        shared, local, _ = self.groups
        count = self.layout.parameters
        columns = np.zeros((len(shared) + local.shape[1], count))
        valid = 0
        for q in points:
            base, found = potential(q), []
            for moved in (*shared, *local.T):
                probe = q.copy()
                probe[moved] += _PROBE
                found.append((potential(probe)[1][:count] - base[1][:count]) / _PROBE)
                found[-1][moved] += 1.0
            if np.isfinite(base[0]) and np.isfinite(found).all():
                columns, valid = columns + found, valid + 1
        if valid == 0:
            return None
        of_shared, of_local = np.split(columns / valid, [len(shared)])
        dense, cross = of_shared[:, shared], np.moveaxis(of_shared[:, local], 0, -1)
        whole = self.layout.discrete
        dense[:whole], dense[:, :whole], cross[..., :whole] = 0.0, 0.0, 0.0
        dense[:whole, :whole] = np.eye(whole)
        return Curvature(dense, cross, np.moveaxis(of_local[:, local], 0, -1))

    def straighten(self, reference: Reference) -> Reference:
        """Learns how each parameter's spread changes with the shared ones, from the curvature."""
        shared, whole = self.groups.shared, self.layout.discrete
        if not whole < len(shared) <= _MOST_SWELLING:
            return reference
        metric = reference.metric.without_swell()
        potential = self.potential(reference._replace(metric=metric))
        points = self.probes[:: max(len(self.probes) // 8, 1)] * np.where(
            np.arange(self.layout.size) < self.layout.parameters, 0.5, 1.0
        )
        slopes, local_slopes = np.zeros_like(metric.swell), np.zeros_like(metric.local_swell)
        for j in range(whole, len(shared)):
            at = np.arange(self.layout.size) == shared[j]
            below, above = (
                self.curvature(potential, np.where(at, s * _HALF_WIDTH, points)) for s in (-1, 1)
            )
            if below is not None and above is not None:
                slopes[:, j] = _log_spread_slope(below.shared, above.shared)
                local_slopes[..., j] = _log_spread_slope(below.local, above.local)
        swell = choose_swell(slopes, self.layout.held)
        return reference._replace(metric=metric._replace(swell=swell, local_swell=local_slopes))

    def rescale(self, reference: Reference, points: np.ndarray | None = None) -> Reference:
        """Matches the metric to the curvature, without letting it reach into impossible regions."""
        if self.layout.parameters == self.layout.discrete:
            return reference
        potential = self.potential(reference)
        curvature = self.curvature(potential, self.probes if points is None else points)
        metric = reference.metric
        if curvature is not None:
            metric = rewhiten(metric, curvature, _CURVATURE_FLOOR)
        if points is not None:
            return reference._replace(metric=metric)
        count = self.layout.parameters
        level = score(potential, self.paths.probes).value
        for _ in range(20):
            reference = reference._replace(metric=metric)
            excess = score(self.potential(reference), self.probes).value - level
            if not excess > 3 + count:
                break
            shrink = np.where(self.groups.shared < self.layout.discrete, 1.0, 0.6)
            metric = metric._replace(
                root=metric.root * shrink,
                coupling=metric.coupling * shrink,
                local_root=metric.local_root * 0.6,
            )
        return reference

    def _step_parameters(self, reference: Reference) -> tuple[Reference, float]:
        potential, count = self.potential(reference), self.layout.parameters
        shift = np.zeros(self.layout.size)
        first = current = score(potential, self.probes)
        for _ in range(3):
            curvature = self.curvature(
                potential, self.probes[:: max(len(self.probes) // 4, 1)] + shift
            )
            if curvature is None or current.value == math.inf:
                break
            direction = np.zeros_like(shift)
            direction[:count] = newton_step(
                self.groups, curvature, current.gradient[:count], _CURVATURE_FLOOR
            )
            promised = -0.5 * float(direction @ current.gradient)
            length, current = line_search(
                lambda length: score(potential, self.probes, shift + length * direction),  # noqa: B023
                current,
                promised,
            )
            shift = shift + length * direction
            if length == 0 or promised < 0.1:
                break
        theta = potential(shift)[1][self.layout.size :][:count]
        gain = first.value - current.value if current.value < math.inf else math.inf
        return self.recentre(reference, theta.copy()), gain


def _log_spread_slope(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    low, high = (np.diagonal(hessian, 0, -2, -1) for hessian in (below, above))
    slope = np.log(np.maximum(low, 0.05) / np.maximum(high, 0.05)) / (
        4 * transport.levelled(_HALF_WIDTH)
    )
    return np.asarray(slope.clip(-0.8, 0.8))
