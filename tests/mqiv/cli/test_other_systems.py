"""What Windows and macOS do differently, simulated on this system."""

import errno
import gzip
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pyreadstat
import pytest

from mqiv import DataError
from mqiv.batch._destinations import refuse_clashes
from mqiv.files import read_table
from superlearner import atomic_write

SUPPLIED = "estimate people.csv --outcome y --treatment a --instrument z --nuisances pi,p0,p1,e0,e1 --estimands wald"


def test_an_output_that_differs_from_the_input_only_in_case_is_refused(cli, people, write_jobs):
    write_jobs("[[jobs]]")
    for line in (f"{SUPPLIED} --export-nuisances People.CSV", "batch jobs.toml --log JOBS.toml"):
        run = cli(line)
        assert run.status == 2 and ("only in case" in run.err or "also an input" in run.err)
    with pytest.raises(ValueError, match="only in case"):
        refuse_clashes([Path("cafe\u0301.csv")], [Path("caf\u00e9.csv")])


def test_an_output_under_another_name_of_the_input_or_within_it_is_refused(people):
    os.link("people.csv", "linked.log")
    with pytest.raises(ValueError, match="also an input"):
        refuse_clashes([Path("linked.log")], [Path("people.csv")])
    with pytest.raises(ValueError, match="a part of the input"):
        refuse_clashes([Path("parts/rows.parquet")], [Path("parts")])


@pytest.mark.parametrize("folds", [False, True])
def test_two_outputs_that_differ_in_case_clash_where_the_folder_folds_it(tmp_path, monkeypatch, folds):
    spelt = str.lower if folds else str
    monkeypatch.setattr(Path, "exists", lambda path: spelt(path.name) in map(spelt, os.listdir(path.parent)))
    try:
        refuse_clashes([tmp_path / "y.tex", tmp_path / "Y.tex"], [])
        is_refused = False
    except ValueError:
        is_refused = True
    assert (is_refused, os.listdir(tmp_path)) == (folds, [])


def test_a_folder_that_denies_access_is_tried_once(cli, people, monkeypatch):
    """On Windows, `tempfile` would go on trying other names."""
    Path("denied").mkdir()
    attempts, real = [], os.open

    def deny(path, *arguments, **keywords):
        if "denied" not in os.fspath(path):
            return real(path, *arguments, **keywords)
        attempts.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "open", deny)
    monkeypatch.setattr("tempfile._mkstemp_inner", None)
    run = cli(f"{SUPPLIED} --save denied/r.mqiv")
    assert (run.status, len(attempts)) == (2, 1) and "Access is denied" in run.err


def test_a_file_that_is_held_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    denials, real = [PermissionError(errno.EACCES, "Access is denied")], os.replace

    def replace(source, target):
        if denials:
            raise denials.pop()
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with atomic_write(tmp_path / "a") as file:
        file.write(b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"] and not denials


DAMAGED = {
    "ragged": b"y,x\n" + b"1,2\n" * 300 + b"1,2,3\n",
    "open quote": b"y,x\n" + b"1,2\n" * 300 + b'1,"2\n',
    "word": b"y,x\n" + b"1.5,2\n\n" * 300 + b"oops,2\n",
    "spaced": b"y x\n" + b"1 2\n" * 300 + b"1 2 3 4\n",
}


@pytest.mark.parametrize("kind", ["csv", "parquet", "feather", "xlsx", "dta", "xpt", *DAMAGED])
def test_a_reader_has_closed_its_files_before_they_are_removed(people, monkeypatch, kind):
    """Windows refuses to remove an open file. A compressed one is unpacked into a folder that is then removed."""
    frame = people[["y", "x1"]].head(5)
    writers = {"csv": frame.to_csv, "parquet": frame.to_parquet, "feather": frame.to_feather, "dta": frame.to_stata}
    writers |= {"xlsx": frame.to_excel, "xpt": lambda path: pyreadstat.write_xport(frame, path)}
    writers.get(kind, lambda path: Path(path).write_bytes(DAMAGED[kind]))(f"rows.{kind}")
    Path("rows.gz").write_bytes(gzip.compress(Path(f"rows.{kind}").read_bytes()))
    still_open, real = [], os.unlink

    def unlink(*arguments, **keywords):
        still_open.append([each.path for each in psutil.Process().open_files() if "mqiv-" in each.path])
        real(*arguments, **keywords)

    monkeypatch.setattr(os, "unlink", unlink)
    if kind in DAMAGED:
        with pytest.raises(DataError):
            read_table("rows.gz", ["y"], numeric=["y"])
    else:
        assert len(read_table("rows.gz", ["y"])) == 5
    assert still_open and not any(still_open)


WITHOUT_LIBOMP = """
import ctypes, sys
from mqiv.cli import main

def load(name, real=ctypes.cdll.LoadLibrary):
    if "xgboost" in str(name) or "lightgbm" in str(name):
        raise OSError(f"dlopen({name}, 0x0006): Library not loaded: @rpath/libomp.dylib\\n  Reason: no such file")
    return real(name)

ctypes.cdll.LoadLibrary = load
demo = "demo --rows 600 --learners linear,xgboost,lightgbm --n-folds 2 --n-jobs 1"
print("statuses", main(["doctor"]), main(demo.split()))
"""


def test_without_libomp_doctor_reports_and_an_estimate_gives_the_remedy():
    run = subprocess.run([sys.executable, "-c", WITHOUT_LIBOMP], capture_output=True, text=True)
    assert run.stdout.endswith("statuses 1 0\n"), run.stderr
    assert "Devices" in run.stdout
    for text, start in ((run.stdout, "Problem: {} cannot be loaded"), (run.stderr, "The learner '{}")):
        for library in ("xgboost", "lightgbm"):
            assert any(start.format(library) in line and "brew install libomp" in line for line in text.splitlines())
