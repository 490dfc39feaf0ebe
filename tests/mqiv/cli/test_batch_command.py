import csv
import re
import tempfile
from pathlib import Path

import pandas as pd
import pytest

import mqiv

pytestmark = pytest.mark.filterwarnings("ignore::mqiv.OverlapWarning")


def table():
    return pd.read_csv("jobs-results.csv", engine="pyarrow")


def fit_counts(log):
    return [tuple(map(int, pair)) for pair in re.findall(r"(\d+) fits reused, (\d+) saved", log)]


def alone(frame, outcome, **options):
    roles = {"outcome": outcome, "treatment": "a", "instrument": "z", "covariates": ["x1", "x2"]}
    return mqiv.estimate(frame, **roles, learners=["mean", "linear"], n_folds=3, n_jobs=1, **options)


def test_jobs_give_what_separate_estimates_give(cli, people, write_jobs, tmp_path, monkeypatch):
    write_jobs("""save = "{name}.mqiv"
        [[jobs]]
        name = "all"
        outcomes = ["y", "y2"]
        [[jobs]]
        name = "north"
        subset = "region == north"
        seed = 5
        exclusion_test = true""")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    run = cli("batch ../jobs.toml --json")
    monkeypatch.chdir(tmp_path)
    north = alone(people[people.region == "north"], "y", random_state=5)
    expected = {"all-y": alone(people, "y"), "all-y2": alone(people, "y2"), "north": north}
    assert run.status == 0
    assert [job["name"] for job in run.json["jobs"]] == list(expected)
    found = table().set_index(["job", "analysis", "term"]).sort_index()
    for job, (name, result) in zip(run.json["jobs"], expected.items(), strict=True):
        assert job["result"]["estimates"] == mqiv.load(f"{name}.mqiv").to_dict()["estimates"]
        assert found.loc[name, "estimates"][result.tidy().columns].to_dict("index") == result.to_dict()["estimates"]
    assert found.loc[("north", "exclusion_test", "att_minus_wald"), "n_rows"] == len(north.data)


# Pooled, the targets are the instrument, uptake and the outcome. Apart, they are the seven nuisances.
@pytest.mark.parametrize(("stabilize", "shared", "own"), [("true", 2, 1), ("false", 3, 4)])
def test_outcomes_share_the_instrument_and_treatment_fits(
    cli, write_jobs, tmp_path, monkeypatch, stabilize, shared, own
):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    jobs = '[[jobs]]\n[[jobs]]\nsubset = "x1 > 0.1"\n[[jobs]]\noutcome = "y2"'
    write_jobs(f"stabilize = {stabilize}\n{jobs}", learners="linear")
    (_, fits), second = fit_counts(cli("batch jobs.toml").err)
    assert fits > 0
    assert second == (fits * shared / (shared + own), fits * own / (shared + own))
    assert not list(scratch.iterdir())


def test_every_job_is_checked_first_and_failures_stop_no_other(cli, write_jobs, monkeypatch):
    real = mqiv.estimate

    def unlucky(table, **options):
        return 1 / 0 if options.get("random_state") == 13 else real(table, **options)

    monkeypatch.setattr(mqiv, "estimate", unlucky)
    write_jobs('[[jobs]]\nseed = 13\n[[jobs]]\n[[jobs]]\ntreatment = "w"\n[[jobs]]\nlearners = "xgbost"')
    run = cli("batch jobs.toml --log run.log")
    assert (run.status, run.out) == (1, "")
    assert run.err.index("job3: The treatment 'w' must be binary") < run.err.index("job4:") < run.err.index("started")
    jobs = table().groupby("job").first()
    assert jobs["status"].tolist() == ["failed", "ok", "failed", "failed"]
    assert jobs["estimate"].notna().tolist() == [False, True, False, False]
    assert jobs.loc["job1", "error"] == "ZeroDivisionError: division by zero"
    assert Path("run.log").read_text() == run.err
    for line in run.err.splitlines():
        assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d\d:\d\d (INFO|WARNING|ERROR) +[ -~]+", line)


@pytest.mark.parametrize(("jobs", "status"), [("[[jobs]]", 0), ("[[jobs]]\n[[jobs]]\nsubgroups = 'x1'", 1)])
def test_check_fits_and_writes_nothing(cli, write_jobs, tmp_path, jobs, status):
    write_jobs(f'checkpoint = "fits"\n{jobs}')
    assert cli("batch jobs.toml --check").status == status
    assert sorted(path.name for path in tmp_path.iterdir()) == ["jobs.toml", "people.csv"]


@pytest.mark.parametrize(
    ("jobs", "flags", "message"),
    [
        ("[[jobs]]\n[[jobs]]\nsede = 1", "", "Did you mean 'seed'"),
        ('report = "r.html"\n[[jobs]]\n[[jobs]]', "", "named twice"),
        ("[[jobs]]", "--results people.csv", "also an input"),
        ("[[jobs]]", "--results absent/all.csv", "Cannot write"),
    ],
)
def test_a_fault_of_the_whole_batch_starts_nothing(cli, write_jobs, jobs, flags, message):
    write_jobs(jobs)
    run = cli(f"batch jobs.toml {flags}")
    assert run.status == 2
    assert re.fullmatch(f"mqiv: error: .*{message}.*\n", run.err)


def test_formulas_stay_text_and_numbers_stay_numbers(cli, people, write_jobs):
    people.assign(**{"=1+1": -people.y}).to_csv("people.csv", index=False)
    write_jobs('[[jobs]]\nname = "@x"\noutcome = "=1+1"\n[[jobs]]\nfile = "absent.csv"')
    cli("batch jobs.toml")
    with open("jobs-results.csv", newline="") as file:
        row = next(csv.DictReader(file))
    assert (row["job"], row["outcome"], row["n_rows"]) == ("'@x", "'=1+1", "600")
    assert float(row["estimate"]) < 0


def test_each_job_keeps_its_own_warnings(cli, people, write_jobs):
    people.assign(coin=people.index % 2).to_csv("people.csv", index=False)
    write_jobs('[[jobs]]\ninstrument = "coin"\n' * 2 + "[[jobs]]")
    run = cli("batch jobs.toml --json")
    assert [str(job["warnings"]).count("Weak first stage") for job in run.json["jobs"]] == [1, 1, 0]
    assert re.findall(r"WARNING (\w+): Weak", run.err) == ["job1", "job2"]


@pytest.mark.filterwarnings("ignore")
def test_every_output_has_the_results_own_warnings_though_python_ignores_them(cli, people, write_jobs):
    region = people.region.mask(people.index < 40, "North")
    people.assign(coin=people.index % 2, region=region, w=people.w.mask(people.index == 3)).to_csv("people.csv")
    job = 'instrument = "coin"\ncovariates = "region"\nsubset = "w > 1"\nmissing = "drop"\nsheet = 1\nsave = "r.mqiv"'
    write_jobs(f"[[jobs]]\n{job}", learners="linear")
    run = cli("batch jobs.toml --json")
    [job], stored = run.json["jobs"], list(mqiv.load("r.mqiv").warnings)
    assert [each[:15] for each in stored] == [
        "Column 'region'",
        "The subset cann",
        "Weak first stag",
        "Impossible esti",
    ]
    assert re.findall(r"WARNING job1: (.*)", run.err) == table()["warnings"][0].split(" | ") == stored
    assert job["warnings"] == [each["message"] for each in job["result"]["warnings"]] == stored


def spoil(path, how):
    content = path.read_bytes()
    middle = len(content) // 2
    flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
    path.write_bytes({"emptied": b"", "truncated": content[:middle], "flipped": flipped}[how])


@pytest.mark.parametrize("how", ["emptied", "truncated", "flipped"])
def test_a_damaged_checkpoint_is_recomputed(cli, write_jobs, how):
    write_jobs('checkpoint = "fits"\n[[jobs]]')
    [(_, total)], expected = fit_counts(cli("batch jobs.toml").err), table()
    for path in sorted(path for path in Path("fits").rglob("*") if path.is_file())[:3]:
        spoil(path, how)
    assert fit_counts(cli("batch jobs.toml").err) == [(total - 3, 3)]
    pd.testing.assert_frame_equal(table().drop(columns="warnings"), expected.drop(columns="warnings"), check_exact=True)
    assert fit_counts(cli("batch jobs.toml").err) == [(total, 0)]


@pytest.mark.parametrize("change", ["covariate", "outcome", "seed"])
def test_a_stale_checkpoint_is_not_used(cli, people, write_jobs, change):
    write_jobs("[[jobs]]")
    before = cli("batch jobs.toml --checkpoint fits --json").json
    if change == "seed":
        write_jobs("[[jobs]]\nseed = 1")
    else:
        people.loc[300, "x1" if change == "covariate" else "y"] += 0.25
        people.to_csv("people.csv", index=False)
    assert before != cli("batch jobs.toml --checkpoint fits --json").json == cli("batch jobs.toml --json").json
