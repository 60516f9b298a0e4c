"""The protocol of a check."""

from collections.abc import Callable
from typing import NamedTuple

from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.design import Design
from jaxmc._particles.planning.pilots import Pilots


class Finding(NamedTuple):
    """A sign that the runs do not resolve the equation. While it stands, the error is infinite."""

    symptom: str
    """What was seen, as a clause for the log and the warning."""
    remedy: Design | None
    """The design to try next, if there is one."""


Check = Callable[[Assessment, Pilots], Finding | None]
