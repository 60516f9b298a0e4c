"""Is the density engine's error bar true on the random models, whose answers are known?

It takes the scalar families of `experiments.random_models`, with no idle component, at a tenth of their
tolerance. The bounds for passing are those of that study.
"""

import argparse
import dataclasses
import math
import sys

import jaxmc
from experiments.random_models.families import FAMILIES
from experiments.random_models.members import Member
from experiments.random_models.outcomes import attempt, passes, print_report

_BUDGET, _BUDGET_IN_PAIRS = 3e6, 2e8
"""Steps of a cell, or of a pair of cells: a few seconds of one core."""


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.density_accuracy", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", type=int, default=4, help="how many models to draw from each family")
    options, outcomes, refused = parser.parse_args(), [], []
    for name, family in FAMILIES.items():
        for index in range(options.each) if math.prod(family.shape) == 1 and not family.on_a_clock else ():
            member = Member.of(options.seed, name, index)
            member = dataclasses.replace(member, idle=False, precision=member.precision / 10)
            pairs = isinstance(member.model().interaction, jaxmc.Kernel | jaxmc.Convolution)
            outcome = attempt(member, method="fokker-planck", max_cost=_BUDGET_IN_PAIRS if pairs else _BUDGET)
            if "cannot take" in outcome.details:
                refused.append(name)
                break
            outcomes.append(outcome)
    print_report(f"The density engine, on seed {options.seed}. It refused: {', '.join(refused)}.", outcomes)
    sys.exit(int(not passes(outcomes)))


if __name__ == "__main__":
    main()
