"""Cases on which coarse runs agree with one another and are all wrong.

Each has a feature that a few steps, particles or cells miss altogether, so the difference between two
coarse runs says nothing of the error. `python -m experiments.hidden_errors` solves them.
"""

from experiments.cases.case import Case
from experiments.cases.hidden import in_time, long_run, small, walls

HIDDEN: dict[str, Case] = in_time.CASES | long_run.CASES | walls.CASES | small.CASES
