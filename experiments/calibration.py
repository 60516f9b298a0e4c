"""How well and how fast `calibrate` recovers known parameters: `python -m experiments.calibration`."""

import argparse
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxmc
from experiments import references

TIMES = np.linspace(0.097, 0.97, 10)


class Case(NamedTuple):
    """Exact data, and the parameters that made them."""

    label: str
    model: Callable[..., jaxmc.Model]
    observable: Any
    data: np.ndarray
    truth: dict[str, float]


def cases() -> list[Case]:
    law = references.linear(-1.0, 0.5, 0.5, 1.0, 0.25, TIMES)
    moments = np.hstack([law.mean, law.mean**2 + law.covariance[:, 0]])
    harmonics, truth = references.oscillators(TIMES), {"coupling": 0.4, "noise": 0.4}
    oscillators = jaxmc.models.oscillators

    def both(x: Any) -> Any:
        return jnp.stack([jnp.cos(x[0]), jnp.cos(2 * x[0])])

    return [
        Case("`linear`: E X, E X²", jaxmc.models.linear, None, moments, {"a": -1.0, "b": 0.5, "sigma": 0.5}),
        Case("`oscillators`: E cos X", oscillators, None, harmonics[:, 0], truth),
        Case("`oscillators`: E cos X, E cos 2X", oscillators, both, harmonics, truth),
    ]


def recovery(starts: int) -> None:
    """Each parameter starts at half or twice its true value, and each start has its own key."""
    print("| Model and data | Fitted | Converged | Worst error | First fit (s) | Slowest later fit (s) |")
    print("|---|---|--:|--:|--:|--:|")
    for case in cases():
        truth = np.array(list(case.truth.values()))
        corners = itertools.cycle(itertools.product((2.0, 0.5), repeat=len(truth)))
        errors, seconds, converged = [], [], 0
        for key, factors in enumerate(itertools.islice(corners, starts)):
            model = case.model(**dict(zip(case.truth, truth * factors, strict=True)))
            began = time.perf_counter()
            fit = jaxmc.calibrate(model, case.observable, TIMES, case.data, fit=list(case.truth), key=key)
            seconds.append(time.perf_counter() - began)
            errors.append(np.abs(np.array(list(fit.values.values())) / truth - 1).max())
            converged += fit.converged
        later = f"{max(seconds[1:]):.0f}" if starts > 1 else "-"
        cells = f"{converged} of {starts} | {max(errors):.2%} | {seconds[0]:.0f} | {later}"
        print(f"| {case.label} | {', '.join(case.truth)} | {cells} |", flush=True)


def coverage(trials: int) -> None:
    """Fits to fresh noisy data, to see whether the standard errors are true and the fit is centred."""
    case, noise, rng = cases()[0], 0.002, np.random.default_rng(0)
    truth = np.array(list(case.truth.values()))
    model = case.model(**dict(zip(case.truth, 2 * truth, strict=True)))
    print("| Standard errors | Parameter | Mean error / SE | RMS error / SE | 95% intervals cover |")
    print("|---|---|--:|--:|--:|")
    for label, errors in (("given", noise), ("from the scatter", None)):
        scores = []
        for key in range(trials):
            data = case.data + noise * rng.standard_normal(case.data.shape)
            fit = jaxmc.calibrate(model, None, TIMES, data, fit=list(case.truth), key=key, errors=errors)
            scores.append([(fit.values[name] - true) / fit.errors[name] for name, true in case.truth.items()])
        for name, z in zip(case.truth, np.transpose(scores), strict=True):
            cells = f"{z.mean():.2f} | {np.sqrt(np.mean(z**2)):.2f} | {np.sum(np.abs(z) < 1.96)} of {trials}"
            print(f"| {label} | {name} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("recovery", "coverage"))
    parser.add_argument("--starts", type=int, default=4)
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args()
    if arguments.only != "coverage":
        recovery(arguments.starts)
        print()
    if arguments.only != "recovery":
        coverage(arguments.trials)


if __name__ == "__main__":
    main()
