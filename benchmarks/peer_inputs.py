"""Plain arrays for the peers: each workload's data, and a good place to start."""

import numpy as np
import pyro
import torch

from pyro_pathspace.modelling.coordinates import DrivingNoise

from .scoring import run_ours

FORMS = ("z", "path")  # from the driving noise, and centred
_LOGGED = {"kappa", "sigma", "tau", "theta", "gamma", "birth", "predation", "death", "spread"}


def peer_data(name, workload):
    grid, *rest = workload.args
    times = grid.times.numpy()
    data = {"times": times, "index": grid.index.numpy(), "subject": grid.subject.numpy()}
    data |= {str(k): a.double().numpy() for k, a in enumerate(rest) if torch.is_tensor(a)}
    if name in ("survival", "veterans", "coal"):
        when = data["2" if name == "veterans" else "0"]
        data["happened"], when = np.isfinite(when) * 1.0, np.minimum(when, times[-1])
        data["step"] = np.clip(np.searchsorted(times, when - 1e-9) - 1, 0, None)
        data["into"] = when - times[data["step"]]
    if name == "rates":
        fraction = data["fraction"] = np.arange(1, data["index"][1]) / data["index"][1]
        covariance = (np.minimum.outer(fraction, fraction) - np.outer(fraction, fraction)) / 12
        data["bridge_root"] = np.linalg.cholesky(covariance).T
    if name in ("predator_prey", "fitzhugh"):
        data["start"] = workload.truth["x"][0].numpy()
    if "hurst" in workload.parameters:
        data["lags"] = np.arange(1.0, len(times) + 1)
    if name == "theoph":
        data["typical"] = np.array([0.5, -2.5, -0.7])
    return data


def peer_starts(name, workload, data):
    """A posterior draw in each form, so that no peer loses by starting in a poor mode."""
    draws = run_ours(workload, seed=99, draws=10, keep_all=True).draws
    draw = {site: torch.tensor(values[-1]) for site, values in draws.items()}
    start = {}
    for site in workload.parameters:
        logged = site in _LOGGED or (name, site) == ("rates", "mu")
        start[f"log_{site}" if logged else site] = draw[site].log() if logged else draw[site]
    path, steps = draw[workload.path], torch.from_numpy(np.diff(data["times"]))
    if name == "rates":
        zeros = np.zeros((len(data["index"]) - 1, len(data["fraction"])))
        return {form: {**_arrays(start), form: zeros} for form in FORMS}
    if "hurst" in workload.parameters:
        start["logit_hurst"] = start.pop("hurst").logit()
        return {form: {**_arrays(start), form: np.zeros(2 * len(steps))} for form in FORMS}
    if name == "nile":
        start["start"], noise = (draw["start"] - 1000) / 500, draw["x"]
    else:
        trace = pyro.poutine.trace(pyro.condition(workload.model, draw)).get_trace(*workload.args)
        noise = DrivingNoise(trace.nodes[workload.path]["fn"]).to_brownian(path)
    if name in ("veterans", "coal"):
        start["start"] = path[0]
    if name == "theoph":
        noise, path, steps = noise.T, path.T, steps.T
    if name == "fitzhugh":
        noise, path = noise[:, 0], path[:, 1]
    z = noise.diff(dim=0) / (steps if noise.dim() == steps.dim() else steps[:, None]).sqrt()
    return {"z": _arrays({**start, "z": z}), "path": _arrays({**start, "path": path[1:]})}


def _arrays(tensors):
    return {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}
