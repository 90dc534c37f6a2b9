"""Runs the model at given values of its latent sites."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from ..modelling.data import as_tensor
from .evaluation import evaluating
from .site import Site


class Replay(Messenger):
    """Sets latent sites to given values, and records every site."""

    def __init__(self, values: Mapping[str, torch.Tensor], widen: bool = True) -> None:
        super().__init__()
        self.values, self.sites, self._widen = values, dict[str, Site](), widen

    def run(self, model: Callable[..., Any], args: Any, kwargs: Any) -> dict[str, Site]:
        with evaluating(), torch.no_grad(), self:
            model(*args, **kwargs)
        return self.sites

    def _pyro_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg):
            site = self.sites[msg["name"]] = Site(msg)
            msg["value"] = self.value_for(site)

    def value_for(self, site: Site) -> torch.Tensor | None:
        """None has it drawn from the site's distribution."""
        value = self.values.get(site.name, site.msg["value"])
        if value is None:
            return None
        tensor = as_tensor(value)
        if site.is_index:
            return tensor.long()
        return tensor.double() if tensor.is_floating_point() and self._widen else tensor
