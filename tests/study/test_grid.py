import jax
import pytest

from jaxmc import ModelError

STUDY = 'tolerances = 0.1\n[[models]]\nmodel = "mine.py:make"\n'


def test_the_most_specific_setting_wins(cells_of):
    cells = cells_of("""
        methods = ["particles", "picard"]
        tolerances = [0.01, 0.1]
        seeds = { picard = [7] }
        [[models]]
        model = "kuramoto"
        tolerances.picard = 0.5
        [[models]]
        model = "kuramoto"
        methods = "picard"
        tolerances = 0.2
        seeds = 2
        grid = [true, false]
    """)
    assert [cell.label for cell in cells] == [
        "kuramoto, particles, tol=0.1, seed=0",
        "kuramoto, particles, tol=0.01, seed=0",
        "kuramoto, picard, tol=0.5, seed=7",
        "kuramoto (2), picard, grid=true, tol=0.2, seed=0",
        "kuramoto (2), picard, grid=true, tol=0.2, seed=1",
        "kuramoto (2), picard, grid=false, tol=0.2, seed=0",
        "kuramoto (2), picard, grid=false, tol=0.2, seed=1",
    ]


def test_references_follow_the_sweep_with_its_last_parameter_fastest(cells_of):
    cells = cells_of(STUDY + "sweep = { rate = [1, 2], horizon = [3, 4] }\nreference = [13, 14, 23, 24]")
    variants = [cell.series.variant for cell in cells]
    models = [one.recipe.model for one in variants]
    assert [10 * model.params["rate"] + model.horizon for model in models] == [13, 14, 23, 24]
    assert [one.reference for one in variants] == [[13], [14], [23], [24]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY.replace("mine.py:make", "kuramato"), "line 3, model 1, model: .*Did you mean 'kuramoto'"),
        (STUDY + "sweep.rat = [1]", "model 1: With rat=1: .*Did you mean 'rate'"),
        (STUDY + "sweep.horizon = [1, -1]", "With horizon=-1: horizon must be"),
        (STUDY + "parameters.rate = [1, 2]", "drift returns shape .* put it in sweep"),
        (STUDY + "sweep.rate = [1, 2]\nreference = 1", r"line 5, model 1, reference: .*not \(2,\)"),
    ],
)
def test_every_model_is_checked_before_any_work(cells_of, text, message):
    with pytest.raises(ModelError, match=message):
        cells_of(text)


def test_only_what_the_solver_sees_changes_a_fingerprint(cells_of):
    def fingerprint(tail):
        return cells_of(STUDY + tail)[0].fingerprint

    same = [
        "",
        "# note",
        "name = 'other'",
        "reference = 2",
        "seeds = 5",
        "parameters.rate = 1",
        "grid = true",
    ]
    assert len(set(map(fingerprint, same))) == 1
    different = [
        *("", "parameters.rate = 2", "parameters.horizon = 2", "methods = 'picard'", "tolerances = 0.2"),
        *("seeds = [1]", "sampler = 'sobol'", "extrapolate = false", "grid = false", "tamed = true"),
        *("relaxation = 1", "max_seconds = 1", "max_cost = 1"),
    ]
    fingerprints = set(map(fingerprint, different))
    with jax.enable_x64(True):
        fingerprints.add(fingerprint(""))
    assert len(fingerprints) == len(different) + 1


def test_a_changed_model_file_sibling_or_data_file_changes_the_fingerprint(cells_of, tmp_path):
    source = "import pathlib, early\n" + (tmp_path / "mine.py").read_text()
    source += "def observable(x):\n    import late\n"
    source += "    return x * float(pathlib.Path(__file__).with_name('data.txt').read_text())\n"
    files = {"mine.py": source, "early.py": "0", "late.py": "0", "data.txt": "1"}

    def fingerprint(edited=None):
        for name, text in files.items():
            (tmp_path / name).write_text(text + "0" * (name == edited))
        return cells_of(STUDY)[0].fingerprint

    original = fingerprint()
    assert original not in map(fingerprint, files)
    assert fingerprint() == original
