"""How fast the variance of a level's correction falls through walls and jumps, under `iterated-mlmc`."""

import numpy as np

import jaxmc
from experiments.cases import CASES
from experiments.tables import print_header, print_row

PLAN = jaxmc.Plan("iterated-mlmc", steps=16, particles=[8192] * 5, iterations=4)
SEEDS = 32
OBSERVABLES = {
    "contagion": ("`Absorb`, `Flux`", "X ≤ 0", lambda x: x <= 0),
    "integrate_and_fire": ("`Reset`, `Flux`", "X", lambda x: x),
    "half_line": ("`Reflect`", "X", lambda x: x),
    "epidemic": ("`Jumps` between states", "X = 1", lambda x: x == 1),
    "crashes": ("`Jumps` of any size", "X", lambda x: x),
}


def main() -> None:
    print_header(
        f"To t = 1, from 32 to 256 steps, over {SEEDS} seeds.", "Model", "With", "Observable", "Rate"
    )
    for name, (events, label, observable) in OBSERVABLES.items():
        model = CASES[name].model().replace(horizon=1.0)
        runs = [jaxmc.simulate(model, observable, PLAN, seed) for seed in range(SEEDS)]
        # One run may see no pair part on the finest level, so four are pooled.
        variances = np.array([run.level_variances[-1, 1:] for run in runs])
        logs = np.log2(variances.reshape(SEEDS // 4, 4, -1).mean(1))
        rates = -np.polyfit(np.arange(logs.shape[1]), logs.T, 1)[0]
        error = rates.std(ddof=1) / len(rates) ** 0.5
        print_row(f"`{name}`", events, label, f"{rates.mean():.2f} ± {error:.2f}")


if __name__ == "__main__":
    main()
