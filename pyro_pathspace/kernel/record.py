"""What a run did, for the progress bar and for diagnostics."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..sampler.chain import Chain, Tally

PER_DRAW = ("accept_prob", "evaluations", "diverged")


@dataclass
class Record:
    settings: dict[str, Any]
    accepted: int = 0
    transitions: int = 0
    per_draw: list[tuple[float, int, bool]] = field(default_factory=list)
    """In the order of ``PER_DRAW``."""

    @property
    def acceptance_rate(self) -> float:
        return self.accepted / self.transitions if self.transitions else 1.0

    def add_warmup(self, tally: Tally) -> None:
        self.accepted += tally.accepted
        self.transitions += tally.transitions

    def begin_sampling(
        self, backend: str, reference: str, chain: Chain, concerns: list[str]
    ) -> None:
        self.accepted = self.transitions = 0
        move = chain.moves[-1] if chain.moves else None
        self.settings = {
            "backend": backend,
            "reference": reference,
            "step size": move.step_size if move else 0.0,
            "num steps": move.num_steps * max(2**move.doublings - 1, 1) if move else 0,
            "sweeps": chain.sweeps,
            "warm-up concerns": list(concerns),
        }

    def add(self, tally: Tally) -> None:
        self.add_warmup(tally)
        accept_prob = tally.accept_prob / tally.transitions if tally.transitions else 1.0
        self.per_draw.append((accept_prob, tally.evaluations, tally.diverged))

    def diagnostics(self, last_state: Any = None) -> Diagnostics:
        columns = PerDraw({n: [row[k] for row in self.per_draw] for k, n in enumerate(PER_DRAW)})
        found = Diagnostics(
            {
                "acceptance rate": self.acceptance_rate,
                "divergences": [i for i, diverged in enumerate(columns["diverged"]) if diverged],
                "gradient evaluations": int(sum(columns["evaluations"])),
                **self.settings,
                "per draw": columns,
            }
        )
        found.last_state = last_state
        return found


class Diagnostics(dict[str, Any]):
    """The only thing of a chain's that Pyro's driver keeps, besides its draws."""

    last_state: Any = None
    """A snapshot, from which ``evidence`` goes on."""


class PerDraw(dict[str, list[float]]):
    """Statistics of every draw, which would swamp the other diagnostics if printed."""

    def __repr__(self) -> str:
        return f"<{', '.join(self)} for each draw>"
