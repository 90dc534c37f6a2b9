"""Warm-up: find the posterior, fit the reference, tune the moves, then freeze them all."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .. import statistics
from ..reference.fit import Fitter
from ..reference.modes import Found
from ..reference.parameters import Metric
from ..reference.potential import Reference
from ..reference.tails import is_walled
from .chain import Chain, Gibbs, Tally, state_for
from .integrator import angle_of
from .options import Budget, Options, blocks_to_move, some_of, watched
from .refit import Locate, Window, refit, transplant
from .start import find_first_steps, first_reference
from .transition import Move, State
from .tuning import LengthTuner, StepSizeTuner, worst

_STAGE_ENDS = (0.08, 0.24, 0.5, 0.64, 0.84, 1.0)  # as shares of warm-up
_REFITS, _SHORTEST_REFIT = 3, 10
_EARLY_STEPS, _LATE_STEPS = 48, 128
_MOST_SWEEPS, _NEARLY_BEST = 12, 0.82
_DRIFT_LIMIT, _FEWEST_EFFECTIVE = 1.5, 5


class ConvergenceWarning(UserWarning):
    """Warm-up gives reason to doubt that the chain has found the posterior."""


class Warmup:
    """Between stages, its state is ``stage``, ``found`` and the chain."""

    def __init__(self, fitter: Fitter, options: Options, length: int) -> None:
        self.fitter, self.layout, self.options, self.length = fitter, fitter.layout, options, length
        self.settings = [settings for _, settings in blocks_to_move(self.layout, options)]
        self.budget = Budget(self.layout.size, options.is_native, fitter.paths.has_solve)
        self.stage = 0
        self.concerns: list[str] = []
        zeros = np.zeros(self.layout.parameters)
        self.found = Found(Reference(Metric.diagonal(fitter.groups, zeros, zeros + 1)), True, None)
        self._watched = watched(self.layout)
        self._poor_window: Window | None = None

    def begin(
        self,
        starts: Sequence[np.ndarray],
        may_search: bool,
        rng: np.random.Generator,
        gibbs: Gibbs | None,
    ) -> Chain:
        x = starts[0]
        with np.errstate(all="ignore"):
            if self.length >= _SHORTEST_REFIT:
                self.fitter.draw_probes(min(self.budget.probe_pairs, 4))
                first = first_reference(self.fitter, self.options, starts, may_search, rng)
                self.found, x = first or (self.found, x)
            potential = self.fitter.potential(self.found.reference)
            state = state_for(potential, x, rng)
        if not state.is_valid:
            raise ValueError(
                "The model's gradient is not finite at the starting point. Look for a NaN among "
                "masked covariates, or a square root or logarithm of zero, even inside a `where`."
            )
        moves = [move for move, _ in blocks_to_move(self.layout, self.options)]
        chain = Chain(potential, state, moves, rng, gibbs)
        find_first_steps(chain, self.settings)
        return chain

    def run(self, chain: Chain) -> Iterator[bool]:
        """Makes one iteration at a time, and yields whether it ended a stage."""
        stages = [*[self._fit] * _REFITS, self._tune_steps, self._tune_lengths, self._observe]
        ends = [0, *(round(share * self.length) for share in _STAGE_ENDS)]
        while self.stage < len(stages):
            count = ends[self.stage + 1] - ends[self.stage]
            iterations = stages[self.stage](chain, count)
            self.stage, self._poor_window = self.stage + 1, None
            for done in range(1, count + 1):
                chain.tally = Tally()
                next(iterations)
                if self.found.rival is not None and self.found.rival.is_nearer(chain.state.x):
                    self.found = self.found._replace(rival=None)
                if done == count:
                    with np.errstate(all="ignore"):
                        next(iterations, None)
                yield done == count

    def _tune_steps(
        self, chain: Chain, count: int, most_steps: int = _LATE_STEPS
    ) -> Iterator[None]:
        tuners = [
            StepSizeTuner(angle_of(move.step_size), s.target_accept_prob, s.widest_angle)
            for move, s in zip(chain.moves, self.settings, strict=True)
        ]
        for _ in range(count):
            for _ in range(self.budget.repeats):
                chain.draw_held()
                for k, (tuner, settings) in enumerate(zip(tuners, self.settings, strict=True)):
                    if settings.tunes_step:
                        chain.moves[k] = settings.move(chain.moves[k], tuner.angle, most_steps)
                    tuner.update(chain.advance(k).accept_prob)
            yield
        for k, (tuner, settings) in enumerate(zip(tuners, self.settings, strict=True)):
            if settings.tunes_step:
                chain.moves[k] = settings.move(chain.moves[k], tuner.settled_angle)

    def _fit(self, chain: Chain, count: int) -> Iterator[None]:
        window = Window(np.zeros(self.layout.size))
        spacing = max(count // (2 * self.budget.probe_pairs + 8), 1)
        for done, _ in enumerate(self._tune_steps(chain, count, _EARLY_STEPS)):
            if done >= count // 5:
                window.parameters.append(chain.state.x[: self.layout.parameters].copy())
                window.total += chain.state.x
                if done % spacing == 0:
                    window.states.append(chain.state)
            yield
        if count >= _SHORTEST_REFIT:
            is_strained = refit(chain, self.fitter, self.options, self.budget, window)
            reference = chain.potential.reference
            is_poor = is_strained or reference.features.corrected or not reference.paths
            self._poor_window = window if is_poor and not reference.features.refactored else None

    def wants_other_coordinates(self, chain: Chain) -> bool:
        """True just after the last refit, if no reference both fits and is cheap."""
        is_plain = self.options.is_native and chain.gibbs is None and self.found.rival is None
        is_poor = self.stage == _REFITS and self._poor_window is not None
        return self.options.fitted and is_plain and is_poor

    def transplanted(self, chain: Chain, fitter: Fitter, locate: Locate) -> Chain | None:
        """The chain in the coordinates of another fitter, if it is clearly faster there."""
        assert self._poor_window is not None
        with np.errstate(all="ignore"):
            moved = transplant(chain, fitter, locate, self.budget, self._poor_window)
        if moved is None:
            return None
        stops = [move.stop for move in chain.moves[:-1]] + [fitter.layout.size]
        moves = [replace(move, stop=stop) for move, stop in zip(chain.moves, stops, strict=True)]
        return Chain(*moved, moves, chain.rng)

    def _watcher(
        self, move: Move, fitted: bool
    ) -> tuple[Callable[[State], np.ndarray], np.ndarray]:
        """What a move's progress is judged by, and which of those values are parameters."""
        if fitted and move.start >= self.layout.parameters:
            # The path's own spread is partly the parameters', which this move cannot change.
            cuts = some_of(np.arange(move.start, move.stop))
            return lambda state: np.add.reduceat(state.q, cuts), np.zeros(len(cuts), bool)
        inside = self._watched[(self._watched >= move.start) & (self._watched < move.stop)]
        inside = inside if len(inside) else np.array([move.start])
        return lambda state: state.x[inside], self._is_shared(inside)

    def _is_shared(self, positions: np.ndarray) -> np.ndarray:
        return np.isin(positions, self.fitter.groups.shared)

    def _tune_lengths(self, chain: Chain, count: int) -> Iterator[None]:
        watchers = [
            self._watcher(move, bool(chain.potential.reference.paths)) for move in chain.moves
        ]
        costs, trials = [move.num_steps + 1 for move in chain.moves], count * self.budget.repeats
        tuners = {
            k: LengthTuner(
                chain.moves[k], settings, trials, sum(costs) - costs[k] + 2, watchers[k][1]
            )
            for k, settings in enumerate(self.settings)
            if settings.num_steps is None
        }
        for _ in range(count):
            for _ in range(self.budget.repeats):
                chain.draw_held()
                for k, (watch, _) in enumerate(watchers):
                    before = chain.state
                    if k in tuners:
                        chain.moves[k] = tuners[k].current
                    chain.advance(k)
                    if k in tuners:
                        tuners[k].record(watch(before), watch(chain.state))
            yield
        for k, tuner in tuners.items():
            chain.moves[k] = tuner.best()

    def _observe(self, chain: Chain, count: int) -> Iterator[None]:
        """Runs the frozen moves, to see whether the chain has settled and how fast it mixes."""
        trace = []
        for _ in range(count):
            for _ in range(self.budget.repeats):
                chain.sweep()
                trace.append(chain.state.x[self._watched])
            yield
        self.fitter.draw_probes(min(self.budget.probe_pairs, 4))
        if is_walled(self.fitter, chain.potential.reference):
            self._worry(
                "The fitted reference is far off in a tail of the parameters' posterior, which the "
                "chain may then miss with no other sign. Run a longer warm-up, and compare the "
                "tails with reference='prior'."
            )
        if len(trace) < 30 or not len(self._watched):
            return
        draws, is_shared = np.array(trace)[None], self._is_shared(self._watched)
        drift = worst(statistics.scale_reduction(statistics.split(draws)), is_shared)
        times = statistics.autocorrelation_time(draws)
        if not (drift < _DRIFT_LIMIT and worst(times, is_shared) < len(trace) / _FEWEST_EFFECTIVE):
            lost = "" if self.found.settled else ", and the search for the posterior did not settle"
            self._worry(
                "Warm-up has not converged: its last draws were still drifting, or hardly moved"
                f"{lost}. Run a longer warm-up and several chains, and check "
                "that the priors suit the data's scale."
            )
        if self.found.rival is not None:
            self._worry(
                "Warm-up found another mode about as probable as this chain's, and the chain never "
                "reached it. Run several chains; they may disagree."
            )
        is_self_tuned = all(s.num_steps is None and s.tunes_step for s in self.settings)
        has_parameters = self.layout.parameters > self.layout.held
        if self.options.fitted and is_self_tuned and has_parameters and chain.gibbs is None:
            chain.sweeps = self._best_sweeps(chain, draws, times, is_shared)

    def _worry(self, message: str) -> None:
        self.concerns.append(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def _best_sweeps(
        self, chain: Chain, draws: np.ndarray, times: np.ndarray, is_shared: np.ndarray
    ) -> int:
        """Where a sweep costs less than handing over a draw, several go into each draw."""
        # Geyer's estimate is noisy on so short a run; the first lag alone misses slow tails.
        decorrelation = 0.5 * (np.diff(draws[0], axis=0) ** 2).mean(0) / draws[0].var(0)
        time = worst(
            np.sqrt(times * (2 / decorrelation - 1).clip(0)),
            is_shared,
        )
        sweep = sum(self.budget.transition(m.num_steps * chain.potential.cost) for m in chain.moves)
        counts = np.arange(1, _MOST_SWEEPS + 1)
        left = max((time - 1) / (time + 1), 0.0) ** counts
        speeds = (1 - left) / (1 + left) / (self.budget.handover + counts * sweep)
        # The gain is overstated: a second sweep undoes the first one's negative correlation.
        return int(counts[np.argmax(speeds >= _NEARLY_BEST * speeds.max())])
