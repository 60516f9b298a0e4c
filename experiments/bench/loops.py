"""A wall and a conditional expectation, against the loops that users write for them."""

from experiments.bench.race import Peer, print_race_header, race
from experiments.bench.targets import LOOPS, case
from experiments.peers import usual_loops


def main() -> None:
    print_race_header("Walls and conditional means. `smile` is `local_stochastic_volatility` at 8 strikes.")
    # The loop's cost grows like tol⁻⁴, so it runs in full only at the first of these.
    for tol in (3 * LOOPS["contagion"], LOOPS["contagion"]):
        peer = Peer("Numba, looking only at the steps", usual_loops.run, 0.008 / tol)
        race("contagion", case("contagion"), tol, [peer])
    race("smile", case("smile"), LOOPS["smile"], [Peer("Numba, kernel regression", usual_loops.run, 1)])
