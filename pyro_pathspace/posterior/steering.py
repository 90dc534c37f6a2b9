"""Opens up a solve from driving noise, so that a feedback can be fitted to it."""

from __future__ import annotations

import math

import numpy as np
import torch

from ..compiler.solve import gradient_of_sum, step_jacobian
from ..layout import Guide
from ..modelling.coordinates import DrivingNoise
from .backend import Backend, Results
from .controls import Controls
from .walk import FromVector


class SiteSteering:
    def __init__(self, backend: Backend, name: str, x: np.ndarray) -> None:
        self._backend, self._name = backend, name
        steps, *batch, noises, dim = backend.target.controls.feedback[name].gain.shape
        series = math.prod(batch)
        self._nudge_shape = (steps + 1, *batch, dim)
        path, step = (steps + 1, series, dim), (steps, series)
        self._shapes = [path, (*step, noises), (*step, dim, dim), (*step, dim, noises), path]
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes])[:-1]
        self._function = backend.build(self._read, [self._joined(x, 0.0)])

    def _joined(self, x: np.ndarray, nudge: np.ndarray | float) -> np.ndarray:
        return np.concatenate([x, np.broadcast_to(nudge, self._shapes[0]).ravel()])

    def _read(self, joined: torch.Tensor, controls: Controls) -> Results:
        target = self._backend.target
        pieces = {key: piece.detach() for key, piece in target.pieces(joined).items()}
        nudge = joined[target.layout.size :].reshape(self._nudge_shape).detach().requires_grad_()
        walk = FromVector(target.plan, controls, pieces)
        walk.nudges[self._name] = nudge
        data_gradient = gradient_of_sum(target.run(walk).potential(), nudge)
        coordinates = walk.coordinates[self._name]
        assert isinstance(coordinates, DrivingNoise)
        states, noise = coordinates.solution
        before, noise = (values.detach().requires_grad_() for values in (states[:-1], noise))
        after = coordinates.scheme.step(before, *coordinates.diffusion.clock(states), noise)
        jacobians = [step_jacobian(after, leaf) for leaf in (before, noise)]
        return torch.zeros(()), [states, noise, *jacobians, data_gradient]

    def open(self, x: np.ndarray, nudge: np.ndarray | float = 0.0) -> list[np.ndarray]:
        """States, noise, the steps' Jacobians in state and in noise, and the data's gradient."""
        parts = np.split(self._function(self._joined(x, nudge))[1], self._ends)
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def feedback(self) -> Guide:
        controls = self._backend.target.controls
        return Guide._make(tensor.numpy().copy() for tensor in controls.steering(self._name))

    def steer(self, guide: Guide) -> None:
        self._backend.set_feedback(self._name, *guide)
