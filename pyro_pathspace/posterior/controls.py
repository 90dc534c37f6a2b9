"""Inputs besides the flat vector, which warm-up sets without recompiling."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from ..modelling.coordinates import Feedback


@dataclass
class Controls:
    heat: torch.Tensor = field(default_factory=lambda: torch.ones(2, dtype=torch.float64))
    """Powers of the data's and of the dynamics' densities; one except while looking for modes."""
    feedback: dict[str, Feedback] = field(default_factory=dict)
    tilt: dict[str, torch.Tensor] = field(default_factory=dict)
    """See ``layout.Guide``."""

    def steering(self, name: str) -> tuple[torch.Tensor, ...]:
        return (*self.feedback[name], self.tilt[name])

    def map(self, function: Callable[[str, torch.Tensor], torch.Tensor]) -> Controls:
        """Applies ``function(label, tensor)`` to each tensor."""
        feedback = {
            name: Feedback(function(f"gain {name}", gain), function(f"centre {name}", centre))
            for name, (gain, centre) in self.feedback.items()
        }
        tilt = {name: function(f"tilt {name}", values) for name, values in self.tilt.items()}
        return Controls(function("heat", self.heat), feedback, tilt)
