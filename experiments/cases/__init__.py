"""The kinds of model that people publish, each with a question and its right answer.

`CASES[name].solve(key)` asks the question, and `.answer` is what should come back. A model is only
built when it is asked for, so an older release can run the cases that it is able to state. `HIDDEN` holds
further cases of the same form, on which coarse runs agree and are all wrong.
"""

from experiments.cases import events, local, questions, rough, slow
from experiments.cases.case import Case
from experiments.cases.hidden import HIDDEN

CASES: dict[str, Case] = rough.CASES | slow.CASES | questions.CASES | events.CASES | local.CASES

__all__ = ["CASES", "HIDDEN", "Case"]
