import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import ModelError, models
from jaxmc._io.files.entries import entry_labels, match_columns
from jaxmc._io.files.table import ObservedTable


def energy(x):
    return x @ x


def both(x):
    position, speed = x
    return jnp.array([position, speed])


@pytest.mark.parametrize(
    ("observable", "shape", "labels"),
    [
        (None, (2,), ["x[0]", "x[1]"]),
        (lambda x: jnp.sqrt(1 + x**2), (), ["sqrt(1 + x^2)"]),
        (lambda x: jnp.stack([x, x**2]), (2, 1), ["x[0]", "(x^2)[0]"]),
        (
            lambda x: jnp.stack([x, -x], axis=1)[0],
            (2,),
            [f"(stack([x, -x], axis=1)[0])[{n}]" for n in (0, 1)],
        ),
        (energy, (), ["energy"]),
        (both, (2,), ["position", "speed"]),
        (eval("lambda x: x"), (), ["observable"]),
        ((lambda x: x, lambda x: -x)[1], (), ["observable"]),
    ],
)
def test_entries_are_named_in_the_words_of_the_source(observable, shape, labels):
    assert entry_labels(models.kuramoto().replace(observable=observable), shape) == labels


@pytest.mark.parametrize(
    ("headers", "labels", "places"),
    [
        (["second moment", "mean"], ["x", "x^2"], [1, 0]),
        (["e[x²]", "e[x]"], ["x", "x^2"], [1, 0]),
        (["m2", "level"], ["x", "x^2"], [1, 0]),
        (["mean speed (m/s)", "top position"], ["Top_Position", "speed"], [1, 0]),
        (["c", "a"], ["a", "b", "c"], [2, 0]),
        (["p", "b", "q"], ["a", "b", "c"], [0, 1, 2]),
        (["x1", "x2"], ["x[0]", "x[1]"], [0, 1]),
        (["other", "mean"], ["x", "cos(x)"], [0, 1]),
    ],
)
def test_columns_match_by_name_and_else_by_position(headers, labels, places):
    assert match_columns(headers, labels) == places


@pytest.mark.parametrize("headers", [["c", "p", "q"], ["a", "mean a", "c"], ["a", "p"], ["a", "b", "c", "d"]])
def test_a_match_in_doubt_is_refused(headers):
    with pytest.raises(ModelError, match=r"returns 3 numbers \(a, b, c\)"):
        match_columns(headers, ["a", "b", "c"])


def test_errors_move_with_their_values():
    table = ObservedTable(np.ones(1), np.array([[3.0, 1.0]]), np.array([[0.3, 0.1]]), ("c", "a"))
    arranged = table.arranged(["a", "b", "c"])
    np.testing.assert_equal([arranged.values, arranged.errors], [[[1, np.nan, 3]], [[0.1, np.nan, 0.3]]])
