"""Warm-up from beginning to end: search, fit, tune, check."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .. import statistics
from ..provenance import users_stacklevel
from ..reference.parameters import Groups
from ..sampler.chain import Chain, Tally, state_for
from ..sampler.options import Budget, Options, moves_for, settings_for, watched
from ..sampler.tuning import Settings, worst
from .kind import Findings, Kind, Place, Window
from .kinds import Kinds
from .stages import best_sweeps, find_first_steps, tune_lengths, tune_steps
from .trial import CLEARLY_BETTER, speed_of

_STAGE_ENDS = (0.08, 0.24, 0.5, 0.64, 0.84, 1.0)  # as shares of warm-up
_REFITS, _SHORTEST_REFIT = 3, 10
_EARLY_STEPS, _LATE_STEPS = 48, 128
_DRIFT_LIMIT, _FEWEST_EFFECTIVE = 1.5, 5
_BESIDE_JOINT = 3  # steps, for the moves that a joint one takes the work from
_SLOW_GIBBS = 5.0  # sweeps for each effective draw of a parameter
_FAILED_FIT = (np.linalg.LinAlgError, FloatingPointError, OverflowError)


class ConvergenceWarning(UserWarning):
    """Warm-up gives reason to doubt that the chain has found the posterior."""


class Warmup:
    """Between stages, its state is ``stage``, ``findings``, ``kind`` and ``chain``."""

    kind: Kind
    chain: Chain

    def __init__(self, kinds: Kinds, options: Options, length: int) -> None:
        self.kinds, self.options, self.length = kinds, options, length
        self.stage, self.findings = 0, Findings()
        self.concerns: list[str] = []

    @np.errstate(all="ignore")
    def search(
        self, starts: Sequence[np.ndarray], may_move: bool, rng: np.random.Generator
    ) -> None:
        """A kind whose search fails gives way to the next, and the last to no fit at all."""
        kinds, place = self.kinds, None
        for name in ("guided", "interpolated")[not kinds.guided_comes_first :]:
            if self.length >= _SHORTEST_REFIT and (kind := getattr(kinds, name)) is not None:
                with contextlib.suppress(*_FAILED_FIT):
                    place, self.findings = kind.search(starts, may_move, rng)
            if place is not None and place.state.is_valid:
                break
        else:
            kind = kinds.interpolated
            place = kind.unfitted(starts[0], rng)
        if not place.state.is_valid:
            raise ValueError(
                "The model's gradient is not finite at the starting point. Look for a NaN among "
                "masked covariates, or a square root or logarithm of zero, even inside a `where`."
            )
        self.kind = kind
        moves = moves_for(kind.layout, self.options)
        if self.options.fitted and kind.is_native:
            moves = [replace(move, most_steps=kind.budget.most_steps) for move in moves]
        self.chain = Chain(place.potential, place.state, moves, rng, kind.gibbs)
        find_first_steps(self.chain, self._settings)

    def iterations(self) -> Iterator[bool]:
        """Makes one at a time, and yields whether it ended a stage."""
        stages = [*[self._fit] * _REFITS, self._tune_steps, self._tune_lengths, self._check]
        ends = [0, *(round(share * self.length) for share in _STAGE_ENDS)]
        while self.stage < len(stages):
            count = ends[self.stage + 1] - ends[self.stage]
            stage = stages[self.stage](count)
            self.stage += 1
            for done in range(1, count + 1):
                self.chain.tally = Tally()
                next(stage)
                rival, state = self.findings.rival, self.chain.state
                if rival is not None and rival.is_nearer(state.out[len(state.q) :]):
                    self.findings = self.findings._replace(rival=None)
                if done == count:
                    with np.errstate(all="ignore"):
                        next(stage, None)
                yield done == count

    def finish(self) -> None:
        self._go_to(self.kind.confirmed(self._place))
        self.chain.gibbs = self.kind.gibbs

    @property
    def _place(self) -> Place:
        return Place(self.chain.potential, self.chain.state)

    def _go_to(self, place: Place) -> None:
        self.chain.potential, self.chain.state = place

    @property
    def _settings(self) -> list[Settings]:
        return [settings_for(move, self.kind.layout, self.options) for move in self.chain.moves]

    @property
    def _is_free_to_choose(self) -> bool:
        """Whether the user has left the moves to us, and there are parameters to move."""
        layout = self.kind.layout
        is_self_tuned = all(s.num_steps is None and s.tunes_step for s in self._settings)
        has_parameters = layout.parameters > layout.held
        return self.options.fitted and is_self_tuned and has_parameters and not self.chain.gibbs

    def _fit(self, count: int) -> Iterator[None]:
        chain, layout, budget = self.chain, self.kind.layout, self.kind.budget
        window = Window(np.zeros(layout.size))
        spacing = max(count // (2 * budget.probe_pairs + 8), 1)
        for done, _ in enumerate(
            tune_steps(chain, self._settings, budget.repeats, count, _EARLY_STEPS)
        ):
            if done >= count // 5:
                window.parameters.append(chain.state.x[: layout.parameters].copy())
                window.total += chain.state.x
                if done % spacing == 0:
                    window.states.append(chain.state)
            yield
        if count < _SHORTEST_REFIT:
            return
        is_poor = self._refit(window)
        if self.stage == _REFITS and not self._moved_to_guided(window, is_poor):
            self._add_joint_move_if_slow(window)

    def _refit(self, window: Window) -> bool:
        """A fit that fails is discarded. Returns whether another kind might do better."""
        before = self.kind.stored(self.chain.potential)
        with contextlib.suppress(*_FAILED_FIT):
            place, is_poor = self.kind.refit(self._place, window, self.chain.rng)
            if place.state.is_valid:
                self._go_to(place)
                return is_poor
        self.chain.potential = self.kind.restored(*before)
        return True

    def _moved_to_guided(self, window: Window, is_poor: bool) -> bool:
        """It does if interpolation hides a tail, or is poor and not clearly faster in a trial."""
        chain, rng = self.chain, self.chain.rng
        if self.findings.rival is not None or self.kind.name == "guided":
            return False
        with contextlib.suppress(*_FAILED_FIT):
            is_walled = self.kind.hides_a_tail(chain.potential, rng)
            if not (is_poor or is_walled) or (guided := self.kinds.guided) is None:
                return False
            places = guided.taking_over(window, rng)
            potential, there = places[0].potential, [place.state for place in places]
            here = [state_for(chain.potential, state.x, rng) for state in window.states[::2]]
            seed = rng.integers(2**62)
            before, after = (
                speed_of(
                    p, states, Budget.of(p.layout.size, p, p.cost), np.random.default_rng(seed)
                )[0]
                for p, states in ((chain.potential, here), (potential, there))
            )
            if CLEARLY_BETTER * after > (0 if is_walled else before):
                stops = [move.stop for move in chain.moves[:-1]] + [guided.layout.size]
                chain.moves = [
                    replace(m, stop=stop) for m, stop in zip(chain.moves, stops, strict=True)
                ]
                self.kind = guided
                self._go_to(Place(potential, there[-1]))
                return True
        return False

    def _add_joint_move_if_slow(self, window: Window) -> None:
        """Where the paths hold the parameters back, only moving both at once frees them."""
        chain, layout = self.chain, self.kind.layout
        if len(chain.moves) == 2 and self._is_free_to_choose:
            times = statistics.autocorrelation_time(np.array(window.parameters)[None])
            is_shared = np.isin(np.arange(layout.parameters), Groups.of(layout).shared)
            if worst(times, is_shared) > max(_SLOW_GIBBS / self.kind.budget.repeats, 3):
                step_size = min(move.step_size for move in chain.moves)
                joint = replace(chain.moves[0], stop=layout.size, step_size=step_size)
                chain.moves = [joint, *(replace(m, most_steps=_BESIDE_JOINT) for m in chain.moves)]

    def _tune_steps(self, count: int) -> Iterator[None]:
        return tune_steps(self.chain, self._settings, self.kind.budget.repeats, count, _LATE_STEPS)

    def _tune_lengths(self, count: int) -> Iterator[None]:
        is_fitted = self.kind.is_fitted(self.chain.potential)
        return tune_lengths(self.chain, self._settings, self.kind.budget.repeats, count, is_fitted)

    def _check(self, count: int) -> Iterator[None]:
        """Runs the frozen moves, to see whether the chain has settled and how fast it mixes."""
        chain, kind, seen, trace = self.chain, self.kind, watched(self.kind.layout), []
        for _ in range(count):
            for _ in range(kind.budget.repeats):
                chain.sweep()
                trace.append(chain.state.x[seen])
            yield
        with contextlib.suppress(*_FAILED_FIT):
            if kind.hides_a_tail(chain.potential, chain.rng):
                self._worry(
                    "The fitted reference is far off in a tail of the parameters' posterior, which "
                    "the chain may then miss with no other sign. Run a longer warm-up, and compare "
                    "the tails with reference='prior'."
                )
        if len(trace) < 30 or not len(seen):
            return
        draws, is_shared = np.array(trace)[None], np.isin(seen, Groups.of(kind.layout).shared)
        drift = worst(statistics.scale_reduction(statistics.split(draws)), is_shared)
        times = statistics.autocorrelation_time(draws)
        if not (drift < _DRIFT_LIMIT and worst(times, is_shared) < len(trace) / _FEWEST_EFFECTIVE):
            lost = ", and the search for the posterior did not settle" * (not self.findings.settled)
            self._worry(
                "Warm-up has not converged: its last draws were still drifting, or hardly moved"
                f"{lost}. Run a longer warm-up and several chains, and check "
                "that the priors suit the data's scale."
            )
        if self.findings.rival is not None:
            self._worry(
                "Warm-up found another mode about as probable as this chain's, and the chain never "
                "reached it. Run several chains; they may disagree."
            )
        if self._is_free_to_choose:
            chain.sweeps = best_sweeps(chain, kind.budget, draws, times, is_shared)

    def _worry(self, message: str) -> None:
        self.concerns.append(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=users_stacklevel())
