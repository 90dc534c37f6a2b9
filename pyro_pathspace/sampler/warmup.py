"""Warm-up: find the posterior, fit the reference, tune the moves, then freeze them all."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import statistics
from ..layout import Layout
from ..reference.fit import Fitter
from ..reference.modes import Found, Rival, find_posterior
from ..reference.parameters import Groups, Metric, widen_to
from ..reference.potential import Reference
from .chain import Chain, Gibbs, Tally, state_for
from .integrator import angle_of
from .transition import Move, State, transition
from .tuning import LengthTuner, Settings, StepSizeTuner, worst

# Where each stage ends, as a share of warm-up.
_STAGES = (("refit", 0.08), ("refit", 0.24), ("refit", 0.5), ("step", 0.64), ("length", 0.86), ("sweeps", 1.0))
_SHORTEST_REFIT = 10
_EARLY_STEPS = 48
_MOST_SWEEPS = 12
_WATCHED = 48


class ConvergenceWarning(UserWarning):
    """Warm-up ended before the chain settled."""


@dataclass(frozen=True)
class Options:
    settings: Settings
    """For the last move: the path's, or the only one."""
    joint: bool
    fitted: bool
    is_cheap: bool = True
    """Whether gradients cost little beside an iteration of the caller's loop."""


def blocks_to_move(layout: Layout, options: Options) -> list[tuple[Move, Settings]]:
    """The parameters' move, then the paths'; or one move for both."""
    cuts = [layout.held, *([] if options.joint else [layout.parameters]), layout.size]
    spans = [(a, b) for a, b in zip(cuts, cuts[1:], strict=False) if b > a]
    mine = options.settings
    own = Settings() if mine.num_steps == 1 or not mine.kicks else Settings(target_accept_prob=mine.target_accept_prob)
    chosen = [mine if b == layout.size and (layout.blocks or mine.kicks) else own for _, b in spans]
    moves = []
    for (start, stop), settings in zip(spans, chosen, strict=True):
        is_the_papers = not options.fitted and stop > layout.parameters
        retries = settings.tunes_step and settings.num_steps is None and not is_the_papers
        moves.append((settings.move(Move(start, stop, 1.0, 1, retries=retries), 0.5), settings))
    return moves


def unfitted(layout: Layout) -> Reference:
    zeros = np.zeros(layout.parameters)
    return Reference(Metric.diagonal(Groups.of(layout), zeros, zeros + 1))


class Warmup:
    """``stage`` and the chain are all its state between stages, so it can resume from there."""

    def __init__(self, layout: Layout, fitter: Fitter, options: Options, length: int) -> None:
        self.layout, self.fitter, self.options, self.length = layout, fitter, options, length
        self.settings = [settings for _, settings in blocks_to_move(layout, options)]
        self.stage = 0
        self.concerns: list[str] = []
        self._search_settled = True
        self._rival: Rival | None = None
        # A gradient costs about this many microseconds; a model, so that a seed fixes the result.
        self._gradient_cost = 1.5 + 0.012 * layout.size
        affordable = 600 / (6 * self._gradient_cost) if options.is_cheap else 1
        self._repeats = int(min(max(affordable, 1), 4))
        self._pairs = int(min(max(400_000 / layout.size, 2), 16)) if options.is_cheap else 2
        free = np.concatenate([np.zeros(0, int), *(b.start + np.flatnonzero(~b.pinned) for b in layout.blocks)])
        self._watched = np.concatenate([_spread(np.arange(layout.held, layout.parameters)), _spread(free)])

    def begin(
        self, starts: Sequence[np.ndarray], may_search: bool, rng: np.random.Generator, gibbs: Gibbs | None
    ) -> Chain:
        """A chain at ``starts[0]`` or, if it may search, in the best region found from any start."""
        fitter = self.fitter
        reference, x = unfitted(self.layout), starts[0]
        with np.errstate(all="ignore"):
            if self.length >= _SHORTEST_REFIT:
                fitter.draw_probes(min(self._pairs, 4))
                reference, x = self._search(starts, may_search, rng)
            potential = fitter.potential(reference)
            state = state_for(potential, x, rng)
        if not state.is_valid:
            raise ValueError(
                "The model's gradient is not finite at the starting point. Look for a NaN among "
                "masked covariates, or a square root or logarithm of zero, even inside a `where`."
            )
        chain = Chain(potential, state, [move for move, _ in blocks_to_move(self.layout, self.options)], rng, gibbs)
        self._find_first_steps(chain)
        return chain

    def _search(
        self, starts: Sequence[np.ndarray], may_search: bool, rng: np.random.Generator
    ) -> tuple[Reference, np.ndarray]:
        fitter, size = self.fitter, self.layout.size
        x = starts[0]
        if may_search:
            found = find_posterior(fitter, starts, rng)
        else:
            reference, value = fitter.start(x, 40)
            for _ in range(6):
                reference = fitter.rescale(reference)
            found = Found(reference, True, None) if value < math.inf else None
        if found is None:
            fitter.release_steering()
            return unfitted(self.layout), x
        reference, self._search_settled, self._rival = found
        reference = fitter.rescale(fitter.refit(reference, 10))
        if may_search or any(block.steered for block in self.layout.blocks):
            potential, whole = fitter.potential(reference), self.layout.discrete
            for shrink in (1.0, 1.0, 0.5, 0.2, 0.0):
                q = shrink * rng.standard_normal(size) * (np.arange(size) >= whole)
                state = State.at(potential, q)
                if state.is_valid and state.psi < potential(0 * q)[0] + 10 + 0.5 * size:
                    x = state.x
                    break
        return self._as_used(reference, [x]), x

    def _as_used(self, reference: Reference, xs: Sequence[np.ndarray]) -> Reference:
        """Under the prior, the parameters' metric is their curvature given the paths."""
        if self.options.fitted or not self.layout.blocks:
            return reference
        reference = Reference(reference.metric)
        for _ in range(2):
            potential = self.fitter.potential(reference)
            reference = self.fitter.rescale(reference, np.array([potential.locate(x) for x in xs]))
        return reference

    def _find_first_steps(self, chain: Chain) -> None:
        for k, settings in enumerate(self.settings):
            angle = settings.widest_angle
            while settings.step_size is None and angle > 1e-8:
                trial = replace(settings.move(chain.moves[k], angle), num_steps=1, retries=False)
                tries = (transition(chain.potential, chain.state, trial, chain.rng) for _ in range(3))
                if np.mean([outcome.accept_prob for _, outcome in tries]) > settings.target_accept_prob:
                    break
                angle *= 0.6
            chain.moves[k] = settings.move(chain.moves[k], angle)

    def run(self, chain: Chain) -> Iterator[bool]:
        """Makes one iteration at a time, and yields whether it ended a stage."""
        ends = [0, *(round(share * self.length) for _, share in _STAGES)]
        while self.stage < len(_STAGES):
            count = ends[self.stage + 1] - ends[self.stage]
            stage = getattr(self, f"_{_STAGES[self.stage][0]}_stage")(chain, count)
            self.stage += 1
            for done in range(count):
                chain.tally = Tally()
                next(stage)
                if self._rival is not None and self._rival.is_nearer(chain.state.x):
                    self._rival = None
                if done == count - 1:
                    with np.errstate(all="ignore"):
                        next(stage, None)
                yield done == count - 1

    def _step_stage(self, chain: Chain, count: int, most_steps: int = 128) -> Iterator[None]:
        tuners = [
            StepSizeTuner(angle_of(move.step_size), s.target_accept_prob, s.widest_angle)
            for move, s in zip(chain.moves, self.settings, strict=True)
        ]
        for _ in range(count):
            for _ in range(self._repeats):
                chain.draw_held()
                for k, (tuner, settings) in enumerate(zip(tuners, self.settings, strict=True)):
                    if settings.tunes_step:
                        chain.moves[k] = settings.move(chain.moves[k], tuner.angle, most_steps)
                    tuner.update(chain.advance(k).accept_prob)
            yield
        for k, (tuner, settings) in enumerate(zip(tuners, self.settings, strict=True)):
            if settings.tunes_step:
                chain.moves[k] = settings.move(chain.moves[k], tuner.settled_angle)

    def _refit_stage(self, chain: Chain, count: int) -> Iterator[None]:
        parameters = self.layout.parameters
        draws, some, total = [], [], np.zeros(self.layout.size)
        for done, _ in enumerate(self._step_stage(chain, count, _EARLY_STEPS)):
            if done >= count // 4:
                draws.append(chain.state.x[:parameters].copy())
                total += chain.state.x
                if done % max(count // 8, 1) == 0:
                    some.append(chain.state.x)
            yield
        if count >= _SHORTEST_REFIT:
            self._refit(chain, np.array(draws), total / len(draws), some)

    def _refit(self, chain: Chain, draws: np.ndarray, mean: np.ndarray, some: list[np.ndarray]) -> None:
        fitter, layout, old = self.fitter, self.layout, chain.potential.reference
        steered = [block for block in layout.blocks if block.steered]
        x, old_q, old_steering = chain.state.x.copy(), chain.state.q, fitter.steering()
        mean[: layout.discrete] = x[: layout.discrete]
        theta = mean[: layout.parameters].copy()
        fitter.draw_probes(self._pairs)
        if self.options.fitted or not layout.blocks:
            reference = fitter.follow(old, mean)
        else:
            reference = self._as_used(Reference(old.metric._replace(centre=theta)), some)
        if layout.parameters > layout.discrete and (reference.paths or self.options.joint or not layout.blocks):
            shared = draws[:, fitter.groups.shared]
            reference = reference._replace(metric=widen_to(reference.metric, shared, 0.5))
            if reference.paths or not layout.blocks:
                reference = fitter.straighten(reference)
        potential = fitter.potential(reference)
        state = state_for(potential, x, chain.rng)
        if steered:  # under a new feedback the same noise is another path, but the same z is not
            for block in steered:
                state.q[block.span] = old_q[block.span]
            state = State.at(potential, state.q)
        if state.is_valid:
            chain.potential, chain.state = potential, state
        else:
            fitter.steer(old_steering)
            chain.potential = fitter.potential(old)

    def _watcher(self, move: Move, fitted: bool) -> tuple[Callable[[State], np.ndarray], np.ndarray]:
        """What a move's progress is judged by, and which of those values are parameters."""
        inside = self._watched[(self._watched >= move.start) & (self._watched < move.stop)]
        if fitted and move.start >= self.layout.parameters:
            # The path's own spread is partly the parameters', which this move cannot change.
            cuts = np.unique(_spread(np.arange(move.start, move.stop)))
            return lambda state: np.add.reduceat(state.q, cuts), np.zeros(len(cuts), bool)
        inside = inside if len(inside) else np.array([move.start])
        return lambda state: state.x[inside], inside < self.layout.parameters

    def _length_stage(self, chain: Chain, count: int) -> Iterator[None]:
        watchers = [self._watcher(move, bool(chain.potential.reference.paths)) for move in chain.moves]
        costs = [move.num_steps + 1 for move in chain.moves]
        tuners = {
            k: LengthTuner(chain.moves[k], s, count * self._repeats, sum(costs) - costs[k] + 2, watchers[k][1])
            for k, s in enumerate(self.settings)
            if s.num_steps is None
        }
        for _ in range(count):
            for _ in range(self._repeats):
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

    def _sweeps_stage(self, chain: Chain, count: int) -> Iterator[None]:
        """Runs the frozen kernel, to see whether it has settled and how fast it mixes."""
        trace = []
        chain.sweeps = 1
        for _ in range(count):
            for _ in range(self._repeats):
                chain.sweep()
                trace.append(chain.state.x[self._watched])
            yield
        if len(trace) < 40 or not len(self._watched):
            return
        draws = np.array(trace)[None]
        is_parameter = self._watched < self.layout.parameters
        drift = worst(statistics.scale_reduction(statistics.split(draws)), is_parameter)
        if not drift < 1.5:
            lost = "" if self._search_settled else ", and the search for the posterior did not settle"
            self._worry(
                f"Warm-up has not converged: its last draws were still drifting (split R-hat "
                f"{min(drift, 99):.2f}){lost}. Run a longer warm-up and several chains, and check "
                "that the priors suit the data's scale."
            )
        if self._rival is not None:
            self._worry(
                "Warm-up found another mode about as probable as this chain's, and the chain never "
                "reached it. Run several chains; they may disagree."
            )
        self_tuned = all(s.num_steps is None and s.tunes_step for s in self.settings)
        if self.options.fitted and self.options.is_cheap and self_tuned and self.layout.parameters > self.layout.held and chain.gibbs is None:
            time = worst(statistics.autocorrelation_time(draws), is_parameter)
            chain.sweeps = self._sweeps_for(chain, time)

    def _worry(self, message: str) -> None:
        self.concerns.append(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def _sweeps_for(self, chain: Chain, time: float) -> int:
        """Where a sweep costs less than handing over a draw, several go into each draw."""
        correlation = max((time - 1) / (time + 1), 0.0) if math.isfinite(time) else 0.99
        gradient = self._gradient_cost * chain.potential.cost
        sweep = sum(10 + (move.num_steps + 0.5) * gradient for move in chain.moves)
        handover = 120 + 5 * self._gradient_cost
        counts = np.arange(1, _MOST_SWEEPS + 1)
        left = correlation**counts
        return int(counts[np.argmax((1 - left) / (1 + left) / (handover + counts * sweep))])


def _spread(positions: np.ndarray) -> np.ndarray:
    """At most ``_WATCHED`` of the positions, evenly spaced."""
    picks = np.linspace(0, len(positions) - 1, min(len(positions), _WATCHED))
    return positions[picks.round().astype(np.int64)]
