"""The models that a seed draws: their numbers, their units and the form that they are written in."""

import dataclasses
import functools
import math
import zlib
from typing import Any

import numpy as np

import jaxmc
from experiments import invariance
from experiments.fokker_planck import Reference
from experiments.random_models.families import FAMILIES
from experiments.random_models.family import Log, Numbers

REFERENCE_SHARE = 0.02
"""A tolerance is at least so wide that the reference's own error is this share of it."""
_UNIT = Log(1e-5, 1e5)
_PRECISION = Log(0.003, 0.02)


@dataclasses.dataclass(frozen=True)
class Member:
    """One model of a family, rewritten in ways that leave its answer as it is.

    Attributes:
        units: the arguments of `invariance.rescaled`.
        idle: whether it has a further component that does nothing.
        value_unit: the factor of its answer.
        precision: the tolerance, as a share of the reference's spread.
    """

    family: str
    index: int
    numbers: Numbers
    units: dict[str, float]
    idle: bool
    value_unit: float
    precision: float
    key: int

    @classmethod
    def of(cls, seed: int, name: str, index: int) -> "Member":
        """A change that needs another compiled program is drawn once for the whole family."""
        family, entropy = FAMILIES[name], [seed, zlib.crc32(name.encode())]
        mirrored, shifted, idle = np.random.default_rng(entropy).random(3) < [0.5, 0.5, 0.25]
        rng = np.random.default_rng([*entropy, 1 + index])
        numbers, length, origin = family.draw(rng), _UNIT(rng), round(float(rng.uniform(-5, 5)), 3) or 1.0
        if family.exact_state:
            length, shifted = 2.0 ** round(math.log2(length)), False
        if mirrored and invariance.can_mirror(family.model(numbers)):
            length = -length
        units = {"length": length, "origin": origin * length if shifted else 0.0, "time": _UNIT(rng)}
        return cls(
            name, index, numbers, units, bool(idle), _UNIT(rng), _PRECISION(rng), int(rng.integers(2**31))
        )

    @property
    def name(self) -> str:
        return f"{self.family}/{self.index}"

    def model(self) -> jaxmc.Model:
        family = FAMILIES[self.family]
        model = invariance.rescaled(family.model(self.numbers), **self.units)
        if family.on_a_clock or self.idle:
            model = invariance.extended(model, family.shape, clock=family.on_a_clock)
        if family.statistic:
            return model
        observable = model.observable
        return model.replace(
            observable=lambda t, x, m, p: self.value_unit * observable(t, x, m, p).astype(float)
        )

    @functools.cached_property
    def reference(self) -> Reference:
        return Reference(
            *(self.value_unit * float(part) for part in FAMILIES[self.family].reference(self.numbers))
        )

    @property
    def tol(self) -> float:
        return max(self.precision * self.reference.spread, self.reference.error / REFERENCE_SHARE)

    def solve(self, **options: Any) -> jaxmc.Solution:
        family = FAMILIES[self.family]
        if family.statistic:
            options["statistic"] = lambda mean: self.value_unit * family.statistic(mean)
        if family.times is not None:
            options["times"] = self.units["time"] * family.times
        return jaxmc.solve(self.model(), **{"tol": self.tol, "key": self.key, "progress": False} | options)

    def describe(self) -> str:
        numbers = {name: number for name, number in self.numbers.items() if np.ndim(number) == 0}
        return f"{numbers}, {self.units}, value unit {self.value_unit:g}{', idle component' * self.idle}"


def draw(seed: int, count: int, families: list[str]) -> list[list[Member]]:
    """The members, by family. The families take turns in a random order, so a few are a fair sample too."""
    order = np.random.default_rng(seed).permutation(families).tolist()
    return [
        [Member.of(seed, name, index) for index, _ in enumerate(range(place, count, len(order)))]
        for place, name in enumerate(order[:count])
    ]
