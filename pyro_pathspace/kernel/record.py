"""What a run did, for the progress bar and for diagnostics."""

from __future__ import annotations

from array import array
from typing import Any

from ..sampler.chain import Chain, Tally


class Record:
    def __init__(self, backend: str) -> None:
        self.settings: dict[str, Any] = {"backend": backend}
        self.accepted = self.transitions = 0
        self.divergences: list[int] = []
        self.accept_probs, self.evaluations = array("d"), array("q")

    @property
    def acceptance_rate(self) -> float:
        return self.accepted / self.transitions if self.transitions else 1.0

    def add_warmup(self, tally: Tally) -> None:
        self.accepted += tally.accepted
        self.transitions += tally.transitions

    def begin_sampling(self, backend: str, chain: Chain, concerns: list[str]) -> None:
        self.accepted = self.transitions = 0
        move = chain.moves[-1] if chain.moves else None
        self.settings = {
            "backend": backend,
            "reference": "fitted" if chain.potential.reference.paths else "prior",
            "step size": move.step_size if move else 0.0,
            "num steps": move.num_steps if move else 0,
            "sweeps": chain.sweeps,
            "warm-up concerns": list(concerns),
        }

    def add(self, tally: Tally) -> None:
        self.add_warmup(tally)
        if tally.diverged:
            self.divergences.append(len(self.evaluations))
        self.accept_probs.append(
            tally.accept_prob / tally.transitions if tally.transitions else 1.0
        )
        self.evaluations.append(tally.evaluations)

    def diagnostics(self) -> dict[str, Any]:
        return {
            "acceptance rate": self.acceptance_rate,
            "divergences": list(self.divergences),
            "gradient evaluations": sum(self.evaluations),
            **self.settings,
            "per draw": PerDraw(
                accept_prob=self.accept_probs.tolist(), evaluations=self.evaluations.tolist()
            ),
        }


class PerDraw(dict[str, list[float]]):
    """Statistics of every draw, which would swamp the other diagnostics if printed."""

    def __repr__(self) -> str:
        return f"<{', '.join(self)} for each draw>"
