"""What each column of a table holds, judged by its name."""

import re
from collections import Counter
from typing import NamedTuple

from jaxmc._errors import ModelError

_LONGEST_NAME = 200
_TIME_UNIT = re.compile(r"\(.*\)|\[.*\]|[,/] ?\w+$")
_TRAILING_UNIT = re.compile(r" (\([^()]*\)|\[[^\[]*\])$")
_ERROR_WORDS = r"(?:(?:standard|std) ?)?err(?:ors?)?|s ?e ?m?|uncertainty|±"
_NAMED_ERRORS = (
    re.compile(rf"(?P<of>.+?) (?:{_ERROR_WORDS})"),
    re.compile(rf"(?:{_ERROR_WORDS}) (?:of )?(?P<of>.+)"),
)
_JOINED_ERROR = re.compile(rf"(?P<of>.+?)(?:{_ERROR_WORDS})")


class Columns(NamedTuple):
    """Positions in a row. `errors` is empty, or holds the standard error of each of `values`."""

    time: int
    values: list[int]
    errors: list[int]


def plain_name(name: str) -> str:
    """A name in lower case, with single spaces between its words."""
    return " ".join(name.casefold().replace("_", " ").lstrip("#").split())


def time_columns(names: list[str]) -> list[int]:
    """The columns named as time. Beside a `time`, a `T` is something else."""
    bare = [_TIME_UNIT.sub("", plain_name(name)[:_LONGEST_NAME]).strip() for name in names]
    spelt_out = [index for index, name in enumerate(bare) if name in ("time", "times")]
    return spelt_out or [index for index, name in enumerate(bare) if name == "t"]


def assign_columns(names: list[str], ignored: set[int]) -> Columns:
    """Tell the time, the values and their standard errors apart. Errors complete "the header ..."."""
    time, *other_times = time_columns(names)
    if other_times:
        raise ModelError(f"has two time columns, {names[time]!r} and {names[other_times[0]]!r}. Rename one.")
    used = [index for index in range(len(names)) if index != time and index not in ignored]
    for index in used:
        if not names[index]:
            raise ModelError(f"has no name for column {index + 1}, which holds data. Name it or delete it.")
    keys = {_key(_words(_without_unit(names[index]))) for index in used}
    subjects = {index: _error_subject(names[index], keys) for index in used}
    values = [index for index in used if subjects[index] is None]
    if not values:
        raise ModelError("names no column of numbers beside the time and the standard errors.")
    name, count = Counter(plain_name(names[index]) for index in values).most_common(1)[0]
    if count > 1:
        raise ModelError(f"has {count} columns named {name!r}. Give each its own name.")

    errors: dict[int, int] = {}
    for index, subject in subjects.items():
        if subject is None:
            continue
        owner = _owner(index, subject, values, names)
        if errors.setdefault(owner, index) != index:
            raise ModelError(f"has two columns of standard errors for {names[owner]!r}. Keep one.")
    if errors and (lacking := [names[index] for index in values if index not in errors]):
        raise ModelError(
            f"has standard errors for some columns but not for {lacking[0]!r}. "
            f"Add a column '{lacking[0]} error', or delete the others."
        )
    return Columns(time, values, [errors[index] for index in values if errors])


def _without_unit(name: str) -> str:
    return _TRAILING_UNIT.sub("", name[:_LONGEST_NAME])


def _words(name: str) -> str:
    return " ".join(re.findall(r"\w+|±", plain_name(name)[:_LONGEST_NAME].replace("+/-", "±")))


def _key(words: str) -> str:
    return words.replace(" ", "")


def _error_subject(name: str, keys: set[str]) -> str | None:
    """What a column is the standard error of: "" if its name does not say, and None if it holds values."""
    # Only another column's name shows that "meanse" is an error but "phase" is not, and that the brackets
    # in "se (mean)" hold no unit.
    for pattern in (*_NAMED_ERRORS, _JOINED_ERROR):
        if (match := pattern.fullmatch(_words(name))) and _key(match["of"]) in keys:
            return _key(match["of"])
    words = _words(_without_unit(name))
    if re.fullmatch(_ERROR_WORDS, words):
        return ""
    return next((_key(match["of"]) for form in _NAMED_ERRORS if (match := form.fullmatch(words))), None)


def _owner(index: int, subject: str, values: list[int], names: list[str]) -> int:
    if subject:
        owners = [value for value in values if _key(_words(_without_unit(names[value]))) == subject]
    else:
        owners = values if len(values) == 1 else [value for value in values if value == index - 1]
    if len(owners) != 1:
        raise ModelError(
            f"has standard errors in column {index + 1}, {names[index]!r}, but does not say of which column. "
            f"Name it like '{names[values[0]]} error', or without the word for an error if it holds values."
        )
    return owners[0]
