"""The command as a real process, in other people's set-ups."""

import contextlib
import os
import signal
import subprocess
import sys

import pytest

from jaxmc._io.display.progress import progress_bar

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses signals and a POSIX shell")

COMMAND = [sys.executable, "-m", "jaxmc"]
# As in the compiler, the main thread is in native code that ignores signals, and it never returns.
STUCK = """
import ctypes, os
libc, mutex = ctypes.CDLL(None), ctypes.create_string_buffer(128)
libc.pthread_mutex_init(mutex, None)
libc.pthread_mutex_lock(mutex)
os.write(1, b"ready\\n")
libc.pthread_mutex_lock(mutex)
"""
DROPPED = """
import signal
class Dropping:
    def __del__(self):
        print("ready", file=open(1, "w", closefd=False), flush=True)
        signal.pause()
Dropping()
"""


@contextlib.contextmanager
def started(folder, *arguments):
    """The command, once its model's file has said that it is ready."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, *arguments], cwd=folder, text=True, **pipes) as process:
        signal.signal(signal.SIGINT, previous)
        try:
            assert process.stdout.readline() == "ready\n"
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("text", [STUCK, DROPPED], ids=["in native code", "where Python drops exceptions"])
def test_ctrl_c_ends_the_command(tmp_path, text):
    (tmp_path / "mine.py").write_text(text)
    with started(tmp_path, "solve", "mine.py") as process:
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=120)[1].splitlines()[-1] == "Interrupted."
        assert process.returncode == 1


def test_a_second_ctrl_c_ends_a_study_that_is_stuck(tmp_path):
    (tmp_path / "mine.py").write_text(STUCK)
    (tmp_path / "study.toml").write_text('tolerances = 0.1\nmodels = "mine.py"')
    with started(tmp_path, "run", "study.toml") as process:
        for _ in range(600):
            process.send_signal(signal.SIGINT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.2)
        assert process.returncode == 1


def test_a_narrow_encoding_no_stderr_and_a_missing_backend_do_no_harm(tmp_path):
    (tmp_path / "mine.py").write_text("import jaxmc\nprint('σ')\nmodel = jaxmc.models.geometric()", "utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "cp1251", "MPLBACKEND": "absent_inline"}
    command = ["sh", "-c", '"$@" 2>&-', "sh", *COMMAND, "solve", "mine.py", "--tol=0.1", "--plot=a.png"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="cp1251")
    assert done.returncode == 0
    assert "±" in done.stdout
    assert (tmp_path / "a.png").exists()


@pytest.mark.parametrize("enabled", [None, True])
def test_progress_needs_no_stderr(monkeypatch, capsys, enabled):
    monkeypatch.setattr(sys, "stderr", None)
    with progress_bar(enabled, "solve") as report:
        report(0.5, "half")
    assert not capsys.readouterr().out


def test_the_command_takes_over_ctrl_c_before_it_imports_jax():
    script = "import sys, jaxmc._cli.main; print(*{'jax', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "\n"
