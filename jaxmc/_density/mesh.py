"""Nodes in space and time, between a model's walls."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from jaxmc._density.chain import Lattice
from jaxmc._model.equation import Equation
from jaxmc._model.events.base import End
from jaxmc._model.interactions.line import Line
from jaxmc._model.quadrature import Quadrature

Walls = tuple[End, End]


def walls_of(equation: Equation) -> Walls:
    """The lower and the upper end of the state space. Where there is no wall, it is at infinity."""
    ends = [end for event in equation.events for end in event.line_ends().items()]
    given = {"low": End(-np.inf), "high": End(np.inf)} | dict(ends)
    return given["low"], given["high"]


def bisected(points: np.ndarray, times: int) -> np.ndarray:
    """The points, with each interval cut into 2^times equal parts."""
    count = len(points) - 1
    return np.interp(np.arange((count << times) + 1) / (1 << times), np.arange(count + 1), points)


def deposited(points: np.ndarray, masses: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The mass of each increasing point, shared between the two nodes around it so that its mean is kept."""
    points = points.clip(nodes[0], nodes[-1])
    counts = np.diff(np.searchsorted(points, nodes[1:-1]), prepend=0, append=len(points))
    below = np.repeat(np.arange(len(nodes) - 1), counts)
    upper = masses * (points - nodes[below]) / np.diff(nodes)[below]
    return np.bincount(below, masses - upper, len(nodes)) + np.bincount(below + 1, upper, len(nodes))


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """The nodes, and the times at which steps end. On a circle, the last node is the first again."""

    nodes: np.ndarray
    times: np.ndarray
    walls: Walls

    def refined(self, in_space: int, in_time: int) -> Self:
        """With the cells and the steps halved so many times."""
        return type(self)(bisected(self.nodes, in_space), bisected(self.times, in_time), self.walls)

    @property
    def cells(self) -> int:
        return len(self.nodes) - 1

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def is_circle(self) -> bool:
        return self.walls[0].wraps

    @functools.cached_property
    def cut(self) -> np.ndarray:
        """For each end, whether the mesh stops short of the wall."""
        return self.nodes[[0, -1]] != [wall.place for wall in self.walls]

    @functools.cached_property
    def faces(self) -> np.ndarray:
        """The ends of the nodes' cells."""
        return np.concatenate([self.nodes[:1], (self.nodes[1:] + self.nodes[:-1]) / 2, self.nodes[-1:]])

    @functools.cached_property
    def slots(self) -> np.ndarray:
        """Where each node is in the lattice. That of a circle has an image of a node past each end."""
        places = np.arange(len(self.nodes))
        return places % self.cells + 1 if self.is_circle else places

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        return self.nodes[0] + (x - self.nodes[0]) % np.ptp(self.nodes) if self.is_circle else x

    def unpacked(self, masses: Any) -> Any:
        """Masses by node along the last axis, from those by slot."""
        widths = np.diff(self.faces)
        return masses[..., self.slots] * (widths / np.bincount(self.slots, widths)[self.slots])

    def packed(self, law: Quadrature, size: int) -> np.ndarray:
        """A law's masses by slot."""
        return np.bincount(self.slots, deposited(*law, self.nodes), size)

    def lattice(self, size: int) -> Lattice:
        """The arrays that a compiled program reads, padded to this size."""
        nodes, (low, high) = self.nodes, self.walls
        if self.is_circle:
            nodes = np.append(nodes[-2] - (high.place - low.place), nodes)
        gaps, spare = np.diff(nodes), size - len(nodes)
        period = (np.float64(low.place), np.float64(high.place)) if self.is_circle else None
        landings = np.zeros((2, size))
        for side, wall in enumerate(self.walls):
            if wall.wraps:
                landings[side, (self.cells, 1)[side]] = 1
            elif wall.landing is not None and not self.cut[side]:
                landings[side, np.abs(nodes - wall.landing).argmin()] = 1
        counted = ~self.cut & [wall.loses for wall in self.walls]
        returns = self.is_circle or any(wall.landing is not None for wall in self.walls)
        ends = np.array([0, len(nodes) - 1], np.int32)
        inside = np.arange(size) < len(nodes)
        inside[ends] = ~(counted | self.is_circle)
        padded = np.pad(nodes, (0, spare), "edge"), np.pad(gaps, (1, spare)), np.pad(gaps, (0, spare + 1))
        line = Line(*padded, inside, period)  # type: ignore[arg-type]
        return Lattice(line, ends, counted, self.cut, landings if returns else None)  # type: ignore[arg-type]
