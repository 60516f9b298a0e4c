"""Interaction through the rate at which particles meet a wall."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxmc._model.interactions.base import Cloud, Interaction, Operator, Setting, Singularity
from jaxmc._model.interactions.line import Line, LineOperator
from jaxmc._model.interactions.moments import weighted_sum
from jaxmc._model.interactions.summary import Summary


@dataclasses.dataclass(frozen=True)
class Flux(Interaction):
    """m = the absorptions and resets per particle per unit of time: a default rate, or a firing rate."""

    pointwise = False
    needs_losses = True
    singularity = Singularity(
        "steps",
        "The feedback through Flux sets off a cascade near t = {t:.3g}: at least {share:.0%} of the mass "
        "goes at once, however short the steps. The flux is infinite there, and the equation does not say "
        "how far the cascade runs. Weaken the feedback, start further from the wall, or ask for an earlier "
        "time.",
    )

    def operator(self, setting: Setting) -> Operator:
        def summarise(cloud: Cloud) -> Summary:
            losses = 0 * cloud.masses if cloud.losses is None else cloud.losses
            return weighted_sum(losses, cloud.masses, setting.hardware)

        return Operator(summarise, lambda flux, x: flux.mass, concentration=lambda flux, h: flux.mass * h)

    def nudged(self, by: np.ndarray) -> Interaction:
        return _Nudged(by.reshape(()))

    def on_line(self, line: Line, params: list[Array]) -> LineOperator:
        return LineOperator(lambda law: law.flux)


@dataclasses.dataclass(frozen=True)
class _Nudged(Flux):
    by: Any

    leaves = ("by",)

    def operator(self, setting: Setting) -> Operator:
        return super().operator(setting)._replace(evaluate=lambda flux, x: flux.mass + self.by)
