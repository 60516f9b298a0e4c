import chex
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import ModelError
from jaxmc._jax.tracing.structure import Structure

VALUE = {"z": np.array([3 + 4j, 5j]), "moments": {"mean": np.array(-1.0), "row": np.array([[6.0, 7.0]])}}
FLAT = np.array([3.0, 0, 4, 5, -1, 6, 7])
STRUCTURE = Structure.of(VALUE)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_value_survives_packing_with_leading_axes(xp):
    np.testing.assert_array_equal(STRUCTURE.pack(VALUE), FLAT)
    chex.assert_trees_all_close(STRUCTURE.unpack(xp.asarray(FLAT)), VALUE)
    path = xp.asarray([FLAT, 2 * FLAT, 3 * FLAT])
    assert list(STRUCTURE.unpack(path)) == ["z", "moments"]
    np.testing.assert_array_equal(STRUCTURE.pack(STRUCTURE.unpack(path)), path)


def test_a_complex_entry_has_a_real_size_and_error():
    np.testing.assert_array_equal(STRUCTURE.magnitude(FLAT), [5, 5, 5, 5, 1, 6, 7])
    np.testing.assert_array_equal(STRUCTURE.unpack_error(FLAT)["z"], [5, 5])


def test_a_tolerance_is_one_number_or_has_the_structure():
    np.testing.assert_array_equal(STRUCTURE.spread(2), [2] * 7)
    np.testing.assert_array_equal(STRUCTURE.spread({"moments": 3, "z": [1, 2]}), [1, 2, 1, 2, 3, 3, 3])


@pytest.mark.parametrize(
    "tol", ["1", None, {}, {"z": 1}, {"z": 1, "moments": 1, "y": 1}, {"z": [1, 2, 3], "moments": 1}, [1, 2]]
)
def test_a_tolerance_of_another_form_is_refused(tol):
    with pytest.raises(ModelError, match=r"tol must be one positive number.*z of shape \(2,\)"):
        STRUCTURE.spread(tol)


def test_a_structure_is_labelled():
    assert STRUCTURE.labels()[1:6] == [
        "z[1].real",
        "z[0].imag",
        "z[1].imag",
        "moments.mean",
        "moments.row[0, 0]",
    ]
    assert not STRUCTURE.is_plain
