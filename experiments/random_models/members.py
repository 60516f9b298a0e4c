"""The members of the families: their numbers, their units, their models and their stored answers."""

import csv
import dataclasses
import functools
import zlib
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmc
from experiments.fokker_planck import Reference
from experiments.random_models.families import FAMILIES, OBSERVABLES, Numbers

EACH = 10
STORE = Path(__file__).with_name("references.csv")


@dataclasses.dataclass(frozen=True)
class Member:
    """`numbers` also has `length` and `time`, the sizes of the family's units: each from 1e-3 to 1e3.

    The tolerance is `precision` times the standard deviation of the observable.
    """

    name: str
    family: str
    numbers: Numbers
    precision: float

    @classmethod
    def of(cls, family: str, index: int) -> "Member":
        rng = np.random.default_rng([zlib.crc32(family.encode()), index])
        units = {name: float(f"{10 ** rng.uniform(-3, 3):.2g}") for name in ("length", "time")}
        precision = 0.003 * (0.02 / 0.003) ** rng.uniform()
        return cls(f"{family}/{index}", family, FAMILIES[family].draw(rng) | units, precision)

    def model(self) -> jaxmc.Model:
        p, zero = self.numbers, np.zeros(FAMILIES[self.family].shape)
        mean, std = zero + p["length"] * p["mean"], p["length"] * p["std"]
        return _template(self.family).replace(
            params=p, initial=jaxmc.Normal(mean, std) if std else mean, horizon=p["time"] * p["horizon"]
        )

    def compute_reference(self) -> Reference:
        family = FAMILIES[self.family]
        unit = self.numbers["length"] ** OBSERVABLES[family.observable][1]
        return Reference(*(unit * float(part) for part in family.reference(self.numbers)))


MEMBERS = [Member.of(family, index) for family in FAMILIES for index in range(EACH)]


@functools.cache
def _template(name: str) -> jaxmc.Model:
    family = FAMILIES[name]

    def drift(t: Any, x: Any, m: Any, p: Numbers) -> Any:
        return p["length"] / p["time"] * family.drift(jnp, t / p["time"], x / p["length"], m, p)

    def diffusion(t: Any, x: Any, m: Any, p: Numbers) -> Any:
        return p["length"] / jnp.sqrt(p["time"]) * family.noise(jnp, x / p["length"], m, p)

    if family.kernel:
        interaction = jaxmc.Kernel(lambda x, y, p: family.kernel(jnp, (y - x) / p["length"]))
    elif family.ranked:
        interaction = jaxmc.Tail()
    else:
        interaction = jaxmc.Moments(lambda y, p: family.moment(jnp, y / p["length"]))
    observable = OBSERVABLES[family.observable][0]
    return jaxmc.Model(
        drift=drift,
        diffusion=diffusion,
        interaction=interaction,
        observable=observable,
        initial=0.0,
        horizon=1.0,
    )


def stored_references() -> dict[str, Reference]:
    with STORE.open(encoding="utf-8", newline="") as file:
        return {name: Reference(*map(float, parts)) for name, *parts in list(csv.reader(file))[1:]}


def store_references(references: dict[str, Reference]) -> None:
    rows = [f"{name},{mean:.9g},{std:.4g},{error:.2g}\n" for name, (mean, std, error) in references.items()]
    STORE.write_text("model,mean,spread,error\n" + "".join(rows), "utf-8")
