"""Problems in 2, 5 and 20 dimensions. The tolerances are such that the peers can run in full."""

from experiments.bench.race import Peer, print_race_header, race
from experiments.bench.targets import DIMENSIONS, case
from experiments.peers import second_order, with_numba

_PEERS = [
    Peer("Numba, Euler", with_numba.run, 4),
    Peer("Numba, second order", second_order.run, 2, "second-order"),
]


def main() -> None:
    print_race_header("Vector states: the number in a name is the dimension.")
    for name, tol in DIMENSIONS.items():
        race(name, case(name), tol, _PEERS)
