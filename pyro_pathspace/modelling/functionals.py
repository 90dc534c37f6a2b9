"""Integrals along a path, all by the left-point (Itô) rule."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .grid import Mesh, left_point_pieces
from .times import as_tensor

Callback = Callable[[torch.Tensor, torch.Tensor], Any]


def time_integral(values: torch.Tensor, times: Any) -> torch.Tensor:
    """``∫ z du = Σ z[i] (t[i + 1] - t[i])`` over the last axis."""
    return left_point_pieces(values, times).sum(-1)


def ito_integral(values: torch.Tensor, path: torch.Tensor) -> torch.Tensor:
    """``∫ r dx = Σ r[i] (x[i + 1] - x[i])`` over the last axis."""
    values, path = as_tensor(values), as_tensor(path)
    if path.dim() == 0 or values.shape[-1:] != path.shape[-1:]:
        raise ValueError(
            "values and path need one entry for each node along the last axis, but their shapes "
            f"are {tuple(values.shape)} and {tuple(path.shape)}."
        )
    return (values[..., :-1] * path.diff()).sum(-1)


def girsanov(
    drift: Callback | torch.Tensor, path: torch.Tensor, times: Any, *, state_dim: int | None = None
) -> torch.Tensor:
    """``∫ b·dx - ½ ∫ |b|² du``: the log density of ``dx = b du + dB`` against Brownian motion.

    Added to a :class:`BrownianPathPrior` site with ``pyro.factor``, it gives exactly the
    Euler–Maruyama density.

    :param drift: ``drift(t, x)``, which gets time as the first axis, or its values along the path.
    :returns: One value for each path in the batch.
    """
    mesh, path = Mesh.of(times), as_tensor(path)
    event_shape = (len(mesh),) if state_dim is None else (len(mesh), state_dim)
    if path.shape[-len(event_shape) :] != event_shape:
        raise ValueError(
            f"The path must end in shape {event_shape} for these times and state_dim={state_dim}, "
            f"but its shape is {tuple(path.shape)}."
        )
    states = path.movedim(-len(event_shape), 0)
    if callable(drift):
        t = time_leading(mesh.times, states, state_dim is not None)
        rates = evaluate(drift, "drift", t, states, states.shape)
    else:
        rates = _broadcast(as_tensor(drift), path.shape, "drift").movedim(-len(event_shape), 0)
    steps = time_leading(mesh.steps, states, state_dim is not None)
    density = change_of_drift(rates[:-1], states.diff(dim=0), steps)
    return density if state_dim is None else density.sum(-1)


def change_of_drift(
    rates: torch.Tensor, increments: torch.Tensor, steps: torch.Tensor
) -> torch.Tensor:
    """Girsanov's sum over the first axis."""
    return (rates * (increments - rates * (0.5 * steps))).sum(0)


def time_leading(values: np.ndarray, states: torch.Tensor, is_vector: bool) -> torch.Tensor:
    """Mesh values ``(*batch, T)``, shaped to broadcast against time-leading ``states``."""
    values = values.reshape((1,) * (states.dim() - is_vector - values.ndim) + values.shape)
    tensor = torch.as_tensor(np.moveaxis(values, -1, 0), dtype=states.dtype)
    return tensor.unsqueeze(-1) if is_vector else tensor


def evaluate(
    callback: Callback, name: str, t: torch.Tensor, v: torch.Tensor, shape: tuple[int, ...]
) -> torch.Tensor:
    """``callback(t, v)``, broadcast to ``shape``."""
    return _broadcast(as_tensor(callback(t, v)).to(v.dtype), shape, f"{name}(t, v)")


def _broadcast(values: torch.Tensor, shape: tuple[int, ...], name: str) -> torch.Tensor:
    fits = zip(reversed(values.shape), reversed(shape), strict=False)
    if values.dim() > len(shape) or any(have not in (1, want) for have, want in fits):
        raise ValueError(
            f"{name} has the wrong shape: {tuple(values.shape)} does not broadcast to "
            f"{tuple(shape)}. Time is the first axis, and a vector's coordinates the last: build "
            "them with torch.stack([...], -1), and pair v[..., i] with t[..., 0]."
        )
    return values.expand(shape)
