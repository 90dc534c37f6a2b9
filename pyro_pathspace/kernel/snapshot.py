"""A chain at rest as plain numbers and arrays, from which it goes on exactly as it would have."""

from __future__ import annotations

import json
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ..layout import Guide
from ..reference.gaussian import brownian, still
from ..reference.modes import Rival
from ..reference.potential import Reference
from ..reference.transport import Features
from ..sampler.chain import Chain
from ..sampler.transition import Move, State
from .record import Record
from .run import Run


class Snapshot(NamedTuple):
    """Checkpoints store these as they are: a change here is a new checkpoint format."""

    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]


def take(run: Run) -> Snapshot:
    """The statistics of each draw are left out, like the draws."""
    assert run.at_rest
    chain, warmup, record = run.chain, run.warmup, run.record
    reference, rng = chain.potential.reference, chain.rng.bit_generator.state
    facts = {
        "warmup_left": run.warmup_left,
        "stage": warmup.stage,
        "settled": warmup.found.settled,
        "rival": warmup.found.rival,
        "psi": chain.state.psi,
        "moves": [asdict(move) for move in chain.moves],
        "sweeps": chain.sweeps,
        "from_noise": run.is_from_noise,
        "fitted": bool(reference.paths),
        "responds": bool(reference.responses),
        "features": reference.features._asdict(),
        "rng": {**rng, "state": {"state": rng["state"]["state"].tolist()}},
        "settings": record.settings,
        "accepted": record.accepted,
        "transitions": record.transitions,
    }
    arrays = {f"reference{name}": values for name, values in reference.arrays().items()}
    arrays |= {"q": chain.state.q, "out": chain.state.out}
    for k, guide in enumerate(run.build.fitter.steering()):
        arrays |= {f"{name}.{k}": values for name, values in guide._asdict().items()}
    # One layout in memory, since NumPy's rounding depends on it.
    arrays = {name: np.array(values, order="C") for name, values in arrays.items()}
    return Snapshot(json.loads(json.dumps(facts, default=lambda scalar: scalar.item())), arrays)


def restore(run: Run, snapshot: Snapshot) -> None:
    facts, arrays = snapshot.facts, {name: a.copy() for name, a in snapshot.arrays.items()}
    run.use_build(facts.get("from_noise", False))
    warmup, fitter = run.new_warmup(), run.build.fitter
    rival = None if facts["rival"] is None else Rival(*facts["rival"])
    warmup.stage = facts["stage"]
    warmup.found = warmup.found._replace(settled=facts["settled"], rival=rival)

    paths = tuple(map(brownian, fitter.layout.blocks)) if facts["fitted"] else ()
    responses = tuple(still(markov, 0) for markov in paths) if facts["responds"] else ()
    given: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in facts["features"].items()
    }
    features = Features(**given)
    outline = Reference(warmup.found.reference.metric, paths, responses, features)
    reference = outline.with_arrays({n.removeprefix("reference"): a for n, a in arrays.items()})
    steered = range(len(run.build.target.controls.feedback))
    arrays = {f"tilt.{k}": np.zeros((2, fitter.layout.parameters)) for k in steered} | arrays
    fitter.steer([Guide._make(arrays[f"{name}.{k}"] for name in Guide._fields) for k in steered])

    bits: Any = np.random.SFC64()
    stored = facts["rng"]
    bits.state = {**stored, "state": {"state": np.array(stored["state"]["state"], np.uint64)}}
    chain = Chain(
        fitter.potential(reference),
        State(arrays["q"], facts["psi"], arrays["out"]),
        [Move(**move) for move in facts["moves"]],
        np.random.Generator(bits),
        run.build.gibbs,
        facts["sweeps"],
    )
    record = Record(facts["settings"], facts["accepted"], facts["transitions"])
    run.adopt(warmup, chain, facts["warmup_left"], record)
