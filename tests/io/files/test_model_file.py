import sys

import pytest

from jaxmc import ModelError
from jaxmc._io.files.model_file import find_model

HEAD = """\
import jaxmc

def make(rate=1.0):
    return jaxmc.Model(
        drift=lambda t, x, m, p: -p["rate"] * x,
        diffusion=lambda t, x, m, p: p["noise"]["size"],
        initial=0.0,
        horizon=1.0,
        params={"rate": rate, "noise": {"size": 0.5, "other": 2.0}},
    )
"""


def load_model(reference, parameters, base=None):
    return find_model(reference, base=base).build(parameters)


@pytest.fixture(autouse=True)
def _own_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def load(tmp_path):
    def write_and_load(tail, reference="mine.py", parameters=None):
        (tmp_path / "mine.py").write_text(HEAD + tail)
        return load_model(reference, parameters or {}, base=tmp_path)

    return write_and_load


def test_catalogue_model_takes_its_keywords():
    model = load_model("kuramoto", {"coupling": 2.0, "horizon": 3})
    assert (model.params["coupling"], model.horizon) == (2.0, 3)


@pytest.mark.parametrize(
    ("reference", "parameters", "message"),
    [
        ("kuramato", {}, "Did you mean 'kuramoto'"),
        ("kuramoto", {"cupling": 1}, "Did you mean 'coupling'"),
        ("kuramoto", {"coupling": "strong"}, "coupling must be a real number"),
        ("kuramoto", {"horizon": -1}, "horizon must be one positive"),
        (r"C:\models\none.py:name", {}, "C:/models/none.py does not exist"),
        (r"C:\models\none.py", {}, "C:/models/none.py does not exist"),
    ],
)
def test_wrong_references(reference, parameters, message):
    with pytest.raises(ModelError, match=message):
        load_model(reference, parameters)


@pytest.mark.parametrize(
    ("tail", "reference"),
    [
        ("only = make(3.0)", "mine.py"),
        ("other = make(); model = make(3.0)", "mine.py"),
        ("def model(): return make(3.0)", "mine.py"),
        ("model = make(); other = make(3.0)", "mine.py:other"),
        ("only = make(3.0)", r".\mine.py:only"),
        ("model = make(3.0)\nif __name__ == '__main__': raise SystemExit", "mine.py"),
        ("import dataclasses\n@dataclasses.dataclass\nclass A: r: 'int' = 3\nmodel = make(A().r)", "mine.py"),
    ],
)
def test_finds_the_model_in_a_file(load, tail, reference):
    assert load(tail, reference).params["rate"] == 3.0


@pytest.mark.parametrize("reference", ["mine.py:make", "mine.py:model"])
def test_parameters_reach_keywords_nested_entries_and_the_horizon(load, reference):
    model = load("model = make()", reference, {"rate": 2, "noise.size": [1, 2], "horizon": 4})
    assert model.params == {"rate": 2, "noise": {"size": [1, 2], "other": 2.0}}
    assert model.horizon == 4


def test_the_files_observable_is_only_a_default(load):
    tail = "def observable(x): return 2 * x\nplain = make()\nown = plain.replace(observable=abs)"
    assert load(tail, "mine.py:plain").observable(3) == 6
    assert load(tail, "mine.py:own").observable is abs


@pytest.mark.parametrize(
    ("tail", "reference", "parameters", "message"),
    [
        ("model = make()", "mien.py", {}, "does not exist.*Did you mean 'mine.py'"),
        ("model = make()", "mine.py:modle", {}, "Did you mean 'model'"),
        ("model = make()", "mine.py", {"noise.sise": 1}, "Did you mean 'noise.size'"),
        ("a = make(); b = make()", "mine.py", {}, "mine.py:name. The choices are: a, b"),
        ("del make", "mine.py", {}, "defines no model"),
        ("model = 3", "mine.py", {}, "is of type int"),
        ("def model(): pass", "mine.py", {}, "returned NoneType"),
        ("def model(size): pass", "mine.py", {}, "needs a value for size"),
        ("model = (", "mine.py", {}, "mine.py, line 11: .*syntax"),
        ("\n1 / 0", "mine.py", {}, "mine.py, line 12: ZeroDivisionError"),
        ("def model():\n    return missing", "mine.py", {}, "mine.py, line 12: NameError"),
        ("import not_installed", "mine.py", {}, "line 11: .*Install it"),
        ("import sys; sys.exit(0)", "mine.py", {}, "line 11: the file exits"),
        ("model = make().replace(horizon=0)", "mine.py", {}, "line 11: horizon must be"),
    ],
)
def test_failures_name_the_cause(load, tail, reference, parameters, message):
    with pytest.raises(ModelError, match=message):
        load(tail, reference, parameters)


def test_prints_go_to_stderr(load, capsys):
    load("print('loading')\ndef model():\n    print('making')\n    return make()")
    assert capsys.readouterr() == ("", "loading\nmaking\n")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_reads_files_from_windows_editors(tmp_path, encoding):
    (tmp_path / "mine.py").write_text(HEAD + "model = make(3.0)  # σ", encoding=encoding, newline="\r\n")
    assert load_model(str(tmp_path / "mine.py"), {}).params["rate"] == 3.0


def test_each_file_imports_its_own_siblings_afresh(tmp_path):
    def source(folder, rate):
        (tmp_path / folder / "package").mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / "package" / "numbers.py").write_text(f"RATE = {rate}")
        (tmp_path / folder / "rates.py").write_text("from package.numbers import RATE")
        (tmp_path / folder / "mine.py").write_text(HEAD + "import rates\nmodel = make(rates.RATE)")
        return find_model(f"{folder}/mine.py", base=tmp_path)

    rates, digests = [], []
    for folder, rate in [("a", 1), ("b", 2), ("a", 3), ("b", 1)]:
        found = source(folder, rate)
        rates.append(found.build({}).params["rate"])
        digests.append(found.file.digest())
    assert rates == [1, 2, 3, 1]
    assert [digests.index(digest) for digest in digests] == [0, 1, 2, 0]


def test_a_function_can_import_a_sibling_when_it_is_traced(load, tmp_path):
    (tmp_path / "late_sibling.py").write_text("SIZE = 7")
    model = load("def observable(x):\n    import late_sibling\n    return late_sibling.SIZE\nmodel = make()")
    assert model.observable(0) == 7


def test_a_failure_in_a_sibling_names_the_sibling(load, tmp_path):
    (tmp_path / "broken.py").write_text("\n\nint('x')")
    with pytest.raises(ModelError, match=r"broken\.py, line 3: ValueError"):
        load("import broken")


@pytest.mark.parametrize("spelling", ["Double_Well", "DOUBLE-WELL", "double well"])
def test_a_catalogue_name_may_have_any_letter_case(spelling):
    assert find_model(spelling).name == "double_well"


@pytest.mark.parametrize(
    "head", ["class P(typing.NamedTuple):", "@dataclasses.dataclass(frozen=True)\nclass P:"]
)
def test_parameters_reach_the_fields_of_a_named_tuple_or_a_dataclass(load, head):
    tail = f"import dataclasses, typing\n{head}\n    a: float\n    b: object\n"
    tail += "model = make().replace(params=P(1, {'c': P(2, 3)}))"
    params = load(tail, parameters={"a": 5, "b.c.b": 6}).params
    assert params == type(params)(5, {"c": type(params)(2, 6)})
    with pytest.raises(ModelError, match=r"choices are: a, b\.c\.a, b\.c\.b, horizon"):
        load(tail, parameters={"z": 1})
