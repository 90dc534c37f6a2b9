"""Draws from a site's law, given only the tensors in it, which native code can hand out."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, Transform

from ..posterior.evaluation import evaluating

Address = tuple[str | int, ...]
_CACHES = ("_inv", "_cached_x_y")  # of a transform


def _mapped(part: Any, change: Callable[[Address, torch.Tensor], Any], at: Address = ()) -> Any:
    if isinstance(part, torch.Tensor):
        return change(at, part)
    if type(part) in (list, tuple):
        return type(part)(_mapped(item, change, (*at, k)) for k, item in enumerate(part))
    if not isinstance(part, Distribution | Transform):
        return part
    twin = copy.copy(part)  # a transform leaves its inverse behind
    caches = () if type(part).__name__ == "_InverseTransform" else _CACHES
    for name, inner in vars(part).items():
        if name not in caches:
            vars(twin)[name] = _mapped(inner, change, (*at, name))
    return twin


def _tensors_of(law: Distribution) -> dict[Address, torch.Tensor]:
    found: dict[Address, torch.Tensor] = {}
    _mapped(law, found.setdefault)
    return found


class Replicator:
    """:param law: As the model made it, with nothing yet computed on demand.
    :param shape: Of the site's terms.
    """

    def __init__(self, law: Distribution, shape: torch.Size) -> None:
        self._law, self._shape, self._like = law, shape, _tensors_of(law)
        self.width = law.event_shape.numel()

    def pick(self, law: Distribution) -> list[torch.Tensor]:
        tensors = _tensors_of(law)
        return [tensors[at].expand(like.shape) for at, like in self._like.items()]

    def draw(self, rows: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """``(rows, terms, width)``, from rows of what was picked. NaN if it cannot be drawn."""
        parts = torch.from_numpy(rows).split([like.numel() for like in self._like.values()], 1)
        columns = {
            at: part.reshape(len(rows), *like.shape).to(like.dtype)
            for (at, like), part in zip(self._like.items(), parts, strict=True)
        }
        found = np.full((len(rows), len(terms), self.width), np.nan)
        with evaluating(), torch.no_grad():
            for k in range(len(rows) if len(terms) else 0):
                law = _mapped(self._law, lambda at, _: columns[at][k])  # noqa: B023
                try:
                    drawn = (
                        law if law.batch_shape == self._shape else law.expand(self._shape)
                    ).sample()
                except (NotImplementedError, RuntimeError, ValueError):
                    continue
                found[k] = drawn.numpy().reshape(-1, self.width)[terms]
        return found
