"""Is the error bar true on models that nobody tuned the solver for?

A seed draws the models. Each is put in random units, perhaps shifted, mirrored or given an idle component,
and solved once, to between 0.3% and 2% of its observable's spread. The study passes if at least 75% converge,
at least 93% of the finite 95% intervals hold the answer, and no answer, converged or not, is more than 5 of
its own error bars away. A figure counts only from a seed first drawn after the last change to the solver.
"""

import argparse
import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from experiments.random_models.families import FAMILIES, GROUPS
from experiments.random_models.members import Member, draw
from experiments.random_models.outcomes import passes, print_report, read, run_family

BUDGET = 2e8
"""Particle steps for each model: a few seconds of one core."""


def _chosen(names: list[str], seed: int, count: int) -> list[list[Member]]:
    """The models that are named, and `count` from the families and groups that are."""
    families, singles = [] if names else list(FAMILIES), []
    for name in names:
        family, _, index = name.partition("/")
        if family in FAMILIES and index.isdecimal():
            singles.append([Member.of(seed, family, int(index))])
        elif name in FAMILIES or name in GROUPS:
            families += GROUPS.get(name, [name])
        else:
            sys.exit(f"There is no group, family or model {name!r}. --help lists them.")
    return singles + draw(seed, count, list(dict.fromkeys(families)))


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m experiments.random_models",
        description=__doc__,
        epilog=" ".join(f"{group}: {', '.join(families)}." for group, families in GROUPS.items()),
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="a group, a family, or a model such as herd/3")
    add("--seed", type=int, default=0)
    add("--count", type=int, default=540, help="how many models to draw")
    add("--workers", type=int, default=1, help="how many processes share the families")
    add("--out", type=Path, help="by default, results/random-models-SEED.jsonl; it is overwritten")
    add("--report", type=Path, nargs="+", metavar="FILE", help="solve nothing, and report on these files")
    add("--max-cost", "--budget", type=float, default=BUDGET, help="for each model")
    add("--max-seconds", type=float, default=60.0, help="for each model")
    for name in ("--method", "--scheme", "--sampler"):
        add(name, default=argparse.SUPPRESS)
    options = vars(parser.parse_args())
    names, seed, count, workers, out, paths = map(
        options.pop, ("names", "seed", "count", "workers", "out", "report")
    )
    if seed < 0 or count < 1 or workers < 1:
        parser.error("--count and --workers must be positive, and --seed not negative")
    title = f"Random models from {', '.join(map(str, paths)) if paths else f'seed {seed}, with {options}'}."
    if not paths:
        families, out = _chosen(names, seed, count), out or Path(f"results/random-models-{seed}.jsonl")
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text("")
        run, paths = functools.partial(run_family, out=out, **options), [out]
        if workers == 1:
            list(map(run, families))
        else:
            with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
                list(pool.map(run, families))
    if not (outcomes := read(paths)):
        sys.exit("No model has finished yet.")
    print_report(title, outcomes)
    sys.exit(int(not passes(outcomes)))


if __name__ == "__main__":
    main()
