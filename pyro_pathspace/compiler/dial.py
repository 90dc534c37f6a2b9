"""Values that can be changed after compilation, in every function that has read them."""

from __future__ import annotations

import numpy as np
import torch

from .recorder import active_tracer


class Dial:
    def __init__(self, values: np.ndarray) -> None:
        self.places = [np.array(values, np.float64)]
        """Its own, and then one in each compiled function."""

    def set(self, values: np.ndarray) -> None:
        for place in self.places:
            place[...] = values

    def read(self) -> torch.Tensor:
        """At most once in a trace."""
        tracer = active_tracer.get()
        if tracer is None:
            return torch.from_numpy(self.places[0].copy())
        name = f"dial {len(tracer.dials)}"
        tracer.dials[name] = self.places
        with tracer.paused():
            return tracer.parameter(name, self.places[0].copy())
