from concurrent.futures import ThreadPoolExecutor

import pytest
from matplotlib import pyplot

from jaxmc._io.display.figures import image_bytes, new_figure


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_pyplot_knows_the_figure():
    figure, _ = new_figure(1, 2)
    assert pyplot.gcf() is figure


def test_another_thread_gets_a_figure_without_a_window():
    with ThreadPoolExecutor(1) as pool:
        figure, _ = pool.submit(new_figure, 1, 1).result()
    assert figure.canvas.manager is None
    assert image_bytes(figure, "png").startswith(b"\x89PNG")


def test_a_backend_that_cannot_start_does_not_prevent_saving(monkeypatch):
    def refuse(*_, **__):
        raise ImportError("no such backend")

    monkeypatch.setattr(pyplot, "new_figure_manager", refuse)
    assert image_bytes(new_figure(1, 1)[0], "png").startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_notebook_shows_each_figure_once(monkeypatch):
    import nbclient
    from nbformat import v4

    monkeypatch.delenv("MPLBACKEND", raising=False)
    start = "from jaxmc._io.display.figures import new_figure, pyplot\n"
    ends = ("new_figure(1, 1)[0]", "made = new_figure(1, 1)", "new_figure(1, 1)\npyplot.show()")
    notebook = v4.new_notebook(cells=[v4.new_code_cell(start + end) for end in (*ends, ends[0])])
    nbclient.execute(notebook)
    assert [sum("image/png" in out.get("data", {}) for out in c.outputs) for c in notebook.cells] == [1] * 4
