"""Finds random effects and blocks of coefficients, however they were written."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch.distributions import constraints

from ..compiler.solve import gradient_of_sum
from .site import gaussian_parts
from .walk import Walk

_POWERS = (1.0, 0.5, -0.5)  # of a standard deviation, a variance and a precision


class Multiplier(NamedTuple):
    """The model uses an effect only after multiplying it by this power of a positive site."""

    site: str
    power: float


def find_effects(
    walk: Walk, terms: Mapping[str, torch.Tensor], slopes: Mapping[str, torch.Tensor]
) -> dict[str, Multiplier | None]:
    """Gaussian sites with a latent scale: in their prior (None), or as a multiplier.

    :param slopes: The gradient of the sum of the ``terms`` in each unconstrained parameter.
    """
    sites = {name: walk.sites[name] for name in slopes if not walk.sites[name].is_weighted}
    priors = {name: parts for name, site in sites.items() if (parts := gaussian_parts(site.law))}
    found: dict[str, Multiplier | None] = {n: None for n, p in priors.items() if p[1].requires_grad}

    def beyond_its_prior(name: str) -> torch.Tensor:
        return slopes[name] - gradient_of_sum(
            terms[name], walk.free[name, "value"], retain_graph=True
        )

    scales = {
        name: beyond_its_prior(name)
        for name, site in sites.items()
        if name not in found and site.law.support in (constraints.positive, constraints.nonnegative)
    }
    for name, (loc, _) in priors.items():
        if name in found or loc.requires_grad or loc.any() or loc.numel() < 2:
            continue
        # If only the product matters, stretching either factor changes the density alike.
        stretch = walk.free[name, "value"].detach() * beyond_its_prior(name)
        for other, slope in scales.items():
            pairs = zip(reversed(slope.shape), reversed(stretch.shape), strict=False)
            if (
                other != name
                and slope.dim() <= stretch.dim()
                and all(a in (1, b) for a, b in pairs)
            ):
                summed = stretch.sum_to_size(slope.shape)
                for power in (
                    p for p in _POWERS if slope.any() and slope.allclose(p * summed, 1e-6, 0.0)
                ):
                    found.setdefault(name, Multiplier(other, power))
    return found
