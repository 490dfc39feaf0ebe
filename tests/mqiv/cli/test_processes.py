"""What only a real process shows: signals, limits, pipes and encodings."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from mqiv._method.estimands import ESTIMANDS

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and resource limits")
ESTIMATE = "estimate people.csv --outcome y --treatment a --instrument z --covariates x1,x2"


@contextmanager
def started(line, prelude="", **environment):
    # A background job inherits an ignored SIGINT; a terminal's foreground job does not.
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{prelude}\n"
    code += "import runpy; runpy.run_module('mqiv', run_name='__main__')"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", code, *line.split()], env=os.environ | environment, **pipes
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(*arguments, **environment):
    with started(*arguments, **environment) as process:
        out, err = process.communicate()
    return process.returncode, out, err


def fits(folder="fits"):
    # Unlike rglob, os.walk passes over a folder that the running process has just removed.
    paths = [Path(parent, name) for parent, _, names in os.walk(folder) for name in names if name.endswith(".npz")]
    return {path: path.read_bytes() for path in paths}


def wait_for_fits(process, count, folder="fits"):
    while len(fits(folder)) < count:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


@pytest.mark.parametrize("line", ["--help", "estimate --help", "batch --help", "demo --help"])
def test_help_imports_nothing_heavy(line):
    prelude = "import sys; sys.modules.update(dict.fromkeys(['numpy', 'pandas', 'sklearn']))"
    status, out, err = finished(line, prelude)
    assert (status, err) == (0, "")
    assert out.startswith("usage: mqiv")


def test_help_lists_exactly_the_registered_estimands(cli):
    listed = re.search(r"--estimands NAMES some of (.*?) \(default", " ".join(cli("estimate --help").out.split()))
    assert listed[1].split(", ") == list(ESTIMANDS)


def test_a_killed_batch_resumes_to_the_identical_result(cli, write_jobs):
    write_jobs('[[jobs]]\noutcomes = ["y", "y2"]', learners="mean,gam,xgboost")
    expected = cli("batch jobs.toml --json --results whole.csv").json
    with started("batch jobs.toml --checkpoint fits") as process:
        wait_for_fits(process, 8)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    kept = fits()
    resumed = cli("batch jobs.toml --checkpoint fits --json")
    assert resumed.json == expected
    assert Path("jobs-results.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert int(re.search(r"(\d+) fits reused", resumed.err)[1]) == len(kept) < len(fits())


def test_a_full_disk_is_a_clear_error_and_spoils_nothing(cli, people):
    line = f"{ESTIMATE} --learners mean,linear --n-jobs 1 --checkpoint fits --save r.mqiv --json"
    first = cli(line).json
    before = fits(), Path("r.mqiv").read_bytes(), sorted(Path().rglob("*"))
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    # With a new seed the checkpoint fails; with the old one every fit is found, and the saved result fails.
    for seed, file in ((1, "fits"), (0, "r.mqiv")):
        status, out, err = finished(f"{line} --seed {seed}", full, PYTHONDONTWRITEBYTECODE="1")
        assert status == 2
        assert re.fullmatch(f"mqiv: error: Could not write {file}.*free disk space.*\n", err)
        assert (fits(), Path("r.mqiv").read_bytes(), sorted(Path().rglob("*"))) == before
    assert repr(first["estimates"]["att"]["estimate"]) in out


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_batch_keeps_its_finished_jobs_and_cleans_up(write_jobs, tmp_path, stop):
    write_jobs('[[jobs]]\ncovariates = "x1"\n[[jobs]]\nn_repeats = 100000\nn_jobs = 2\noutcomes = ["y", "y2"]')
    (scratch := tmp_path / "scratch").mkdir()
    with started("batch jobs.toml", TMPDIR=str(scratch)) as process:
        wait_for_fits(process, 3, scratch)
        process.send_signal(stop)
        err = process.communicate()[1]
    assert process.returncode == 130
    assert err.endswith("interrupted with 1 ok, 2 pending\nmqiv: interrupted\n") and "Traceback" not in err
    assert re.search("job1,ok,estimates,att.*job2-y,pending", Path("jobs-results.csv").read_text(), re.DOTALL)
    assert not list(scratch.iterdir())


def test_ctrl_c_does_not_wait_for_a_fit_that_cannot_be_stopped(people):
    prelude = """
import os, threading, mqiv
def endless(*_, **__):
    threading.Thread(target=threading.Event().wait).start()
    os.kill(os.getpid(), signal.SIGINT)
    threading.Event().wait()
mqiv.estimate = endless"""
    assert finished(ESTIMATE, prelude) == (130, "", "mqiv: interrupted\n")


def test_a_closed_pipe_is_quiet_and_costs_no_file(people):
    with started(f"{ESTIMATE} --nuisances pi,p0,p1,e0,e1 --estimands wald --save r.mqiv") as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)
    assert Path("r.mqiv").is_file()


def test_an_ascii_terminal_shows_escapes(people):
    people.rename(columns={"w": "größe"}).to_csv("people.csv", index=False)
    line = f"{ESTIMATE} --nuisances pi,p0,p1,e0,e1 --estimands wald --weights größe --diagnostics"
    status, out, err = finished(line, PYTHONIOENCODING="ascii")
    assert (status, err) == (0, "")
    assert r"weighted by gr\xf6\xdfe" in out


CAPPED = "from resource import *; setrlimit(RLIMIT_AS, (2**36, 2**36)); setrlimit(RLIMIT_CORE, (0, 0))\n"
FAILURES = {
    "NumPy": "import numpy; numpy.ones(2**37, bool)",
    "a crash in compiled code": "import os; os.abort()",
    "the thread library": 'raise RuntimeError("can\'t start new thread")',
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on memory")
@pytest.mark.parametrize("failure", FAILURES)
def test_running_out_of_memory_takes_one_line_with_a_remedy(people, failure):
    prelude = (
        f"{CAPPED}import mqiv.cli._estimate as command\ndef run(args):\n    {FAILURES[failure]}\ncommand.run = run"
    )
    status, out, err = finished(ESTIMATE, prelude)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("mqiv: error: Memory ran out. Allow the program more")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on memory")
def test_under_a_limit_on_memory_a_command_still_ends_and_is_interrupted_as_usual(people):
    status, out, _ = finished("--version", CAPPED)
    assert (status, out.count("mqiv")) == (0, 1)
    waiting = "import mqiv.cli._estimate as c, time; c.run = lambda args: print(flush=True) or time.sleep(60)"
    with started(ESTIMATE, CAPPED + waiting) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == ("mqiv: interrupted\n", 130)
