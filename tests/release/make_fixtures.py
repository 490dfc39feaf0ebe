"""Makes the fixtures, but for jobs.toml, with a release's code. Never make them again to mend a failing test.

With the `test` extra installed:

    git worktree add ../released COMMIT  # one of RELEASES in released.py
    PYTHONPATH=../released python tests/release/make_fixtures.py
"""

import contextlib
import gzip
import io
import json
import pickle
import shutil
import subprocess
import tempfile
import tomllib
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import released
import surface
from released import FIRST, FIXTURES, RELEASES, ROLES, SECOND
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import mqiv
import superlearner
from mqiv.cli import main
from superlearner import (
    Checkpoint,
    CrossFitter,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
    Target,
    Tuned,
    learners,
)

CHECKOUT = Path(mqiv.__file__).parents[1]
COMMIT = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=CHECKOUT, text=True)
RELEASE = next((each for each in RELEASES if COMMIT.startswith(each.commit)), None)
assert RELEASE, f"mqiv comes from {CHECKOUT}, which is not at a release"
FOLDER = RELEASE.folder


def record(name, content):
    """One entry a line, so that a search finds it."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def dump(name, value):
    (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(value), mtime=0))


def make_tables():
    rng, data = np.random.default_rng(0), mqiv.datasets.simulate(400)
    data = data[[*ROLES.values(), "x1", "x2"]].join(mqiv.datasets.true_nuisances(data))
    data = data.assign(
        region=rng.choice(["north", "south", "east"], 400),
        w=rng.uniform(0.5, 2, 400),
        family=rng.integers(25, size=400),  # few, so that a small-sample correction would show
        half=rng.integers(2, size=400),
    ).round(4)
    data.to_csv(FIXTURES / "people.csv", index=False)
    with pd.ExcelWriter(FIXTURES / "people.xlsx") as book:
        data.head(1).to_excel(book, sheet_name="notes", index=False)
        data.to_excel(book, sheet_name="people", index=False)
    awkward = data.assign(
        y=data["y"].mask(data.index % 50 == 0, -99),
        a=data["a"].map({0: "control", 1: "treated"}),
        z=data["z"] + 1,
        region=data["region"].replace({"north": "NA", "south": "süd"}),
    )
    text = f"Wave 2\n{awkward.to_csv(sep=';', decimal=',', index=False)}Simulated\n"
    with zipfile.ZipFile(FIXTURES / "people.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("people.txt", text.encode("cp1252"))
        archive.writestr("other.txt", "a;b\n1;2\n")


def panel(n_rows):
    """Sites of about ten rows, two ways of clustering, placebos, and an outcome that is never negative."""
    rng, data = np.random.default_rng(2), mqiv.datasets.simulate(n_rows)
    site = rng.integers(n_rows // 10, size=n_rows)
    y = data["y"] + rng.normal(size=n_rows // 10)[site]
    return data[["a", "z", "x1", "x2"]].assign(
        y=y - y.min(),
        site=site,
        region=rng.choice(["north", "south", "east"], n_rows),
        w=rng.uniform(0.5, 2, n_rows),
        family=rng.integers(25, size=n_rows),
        year=rng.integers(15, size=n_rows),
        before=data["x1"] + rng.normal(size=n_rows),
        earlier=rng.normal(size=n_rows),
    )


def make_results():
    data = released.people()
    roles = ROLES | {"covariates": ["x1", "x2", "region"]}
    gappy = data.assign(y=data["y"].mask(data.index % 40 == 0), region=data["region"].astype("category"))
    gappy.index = [f"p{number}" for number in data.index]
    survey = {"weights": "w", "cluster": "family", "n_repeats": 3, "missing": "drop"}
    results = {
        "plain": mqiv.estimate(data, **roles, learners=["mean", "gam"]),
        "survey": mqiv.estimate(gappy, **roles, **survey, learners=["mean", "linear"]),
        "supplied": mqiv.estimate_from_predictions(data, data, **roles, cluster="family"),
    }
    if RELEASE >= SECOND:
        del results["survey"]
        rows = panel(500)
        rows = rows.assign(y=rows["y"].mask(rows.index % 40 == 0), x2=rows["x2"].mask(rows.index % 30 == 1))
        design = {"cluster": ["family", "year"], "fixed_effects": ["site"], "placebos": ["before", "earlier"]}
        options = survey | design | {"missing": "keep", "n_repeats": 2, "n_folds": 3, "learners": ["mean", "linear"]}
        results["survey"] = mqiv.estimate(rows, **roles, **options)
        dump("comparison", table := released.comparison(results))
        record("comparison.json", released.comparison_figures(table))
    for name, result in results.items():
        result.save(FOLDER / f"{name}.mqiv")
    record("results.json", {name: released.result_figures(result, RELEASE) for name, result in results.items()})
    dump("result", results["survey"])
    dump("analyses", released.analyses(results["survey"], RELEASE))


def make_partitioned_results():
    import dask.dataframe as dd

    rows = panel(3000)
    frame = dd.from_pandas(rows.assign(y=rows["y"].mask(rows.index % 40 == 0)), npartitions=3)
    options = ROLES | {"covariates": ["x1", "x2"], "learners": ["mean", "linear"], "n_folds": 3, "missing": "drop"}
    results = {
        "partitioned": mqiv.estimate(frame, **options, sample_rows=1000),
        "partitioned_survey": mqiv.estimate(frame, **options, weights="w", cluster="site", fixed_effects=["year"]),
        "partitioned_wald": mqiv.estimate(frame, **options, estimands=["wald", "direct_effect"]),
    }
    assert any(result.cautions for result in results.values())
    for name, result in results.items():
        result.save(FOLDER / f"{name}.mqiv")
    record("partitioned.json", {name: released.partitioned_figures(result) for name, result in results.items()})
    dump("partitioned", results)
    dump("partitioned_subgroups", subgroups := results["partitioned_survey"].subgroups("x1", bins=2, n_draws=1000))
    record("partitioned_subgroups.json", released.table_figures(subgroups))
    record("keys.json", {name: released.keys_of(each.to_dict()) for name, each in released.fresh_results().items()})


def make_jobs():
    from mqiv.batch._jobfile import _JOB_KEYS, _TOP_KEYS

    document = tomllib.loads((FOLDER / "jobs.toml").read_text(encoding="utf-8"))
    assert set(document) == set(_TOP_KEYS)
    keys = set()
    for release in RELEASES[: RELEASES.index(RELEASE) + 1]:
        document = tomllib.loads((release.folder / "jobs.toml").read_text(encoding="utf-8"))
        keys |= set(document["defaults"]).union(*document["jobs"])
    assert keys == set(_JOB_KEYS), keys ^ set(_JOB_KEYS)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for path in [FOLDER / "jobs.toml", *FIXTURES.glob("people.*")]:
            shutil.copy(path, folder)
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert main(["batch", "jobs.toml", "--json"]) == 0
        files, columns = sorted(path.name for path in Path().iterdir()), list(pd.read_csv("all.csv"))
    jobs = {job["name"]: job["result"] for job in json.loads(out.getvalue())["jobs"]}
    for result in jobs.values():
        del result["versions"]
    record("jobs.json", {"files": files, "columns": columns, "jobs": jobs})


def make_study():
    (path := FOLDER / "study.jsonl").unlink(missing_ok=True)
    study = mqiv.montecarlo.run("clustered", [400, 600], 3, learners=["mean", "linear"], record=path, n_jobs=1)
    record("study.json", released.table_figures(study) | {"draws": released.plain(study.draws)})
    dump("study", study)


def features(n, rng):
    return pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "count": rng.integers(5, size=n),
            "narrow": rng.choice(list("abc"), n),
            "wide": [f"w{row % 260}" for row in range(n)],  # the linear learners take up to 256 levels as narrow
        }
    )


def later_estimators(X, y, new):
    """What the second release added: the race, the log link, more classes, and dates and gaps in X."""

    def awkward(frame):
        day = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["count"] * 30, unit="D")
        return frame.assign(day=day, x=frame["x"].mask(frame.index % 7 == 0))

    third, counts = pd.qcut(y, 3, labels=["low", "middle", "high"]).astype(str), np.exp(y / 3).round()
    options = {"cv": 3, "n_jobs": 1}
    return {
        "default": (SuperLearnerRegressor(**options).fit(X, counts), new),
        "default classifier": (SuperLearnerClassifier(**options).fit(X, y > y.median()), new),
        "poisson": (SuperLearnerRegressor("poisson", **options).fit(X, counts), new),
        "three classes": (SuperLearnerClassifier(["mean", "gam"], **options).fit(X, third), new),
        "dates and gaps": (SuperLearnerRegressor(["linear", "gam"], **options).fit(awkward(X), y), awkward(new)),
    }


def make_pooled_fit():
    data = released.people()
    X = data[["x1", "x2", "region"]]
    target = Target(data["y"], learners=["mean", "gam"], pool_over=[data["z"]], fit_all=True, keep_models=True)
    fit = CrossFitter(X).fit({"y": target}, 3)["y"]
    dump("pooled_fit", (fit, X.head()))
    record("pooled_fit.json", released.pooled_fit_figures(fit, X.head()))


def make_estimators():
    rng = np.random.default_rng(1)
    X, new, weight = features(780, rng), features(12, rng), rng.uniform(0.5, 2, 780)
    new.loc[0, ["narrow", "wide"]] = "unseen"
    y = np.sin(2 * X["x"]) + X["x"] + (X["narrow"] == "b") + X["wide"].str[1:].astype(int) % 2 * 3
    y += rng.normal(0, 0.3, 780)
    label = np.where(y > y.median(), "high", "low")
    columns = make_column_transformer((StandardScaler(), ["x"]), (OneHotEncoder(handle_unknown="ignore"), ["narrow"]))
    cases = {}
    for kind, target, own in (SuperLearnerRegressor, y, Ridge()), (SuperLearnerClassifier, label, LogisticRegression()):
        # Each stands alone, since an ensemble keeps no model of a learner without weight.
        libraries = {
            "mean": "mean",
            "linear": "linear",
            "elastic_net": "elastic_net",
            "gam": "gam",
            "random_forest": learners.RandomForest(n_trees=4),
            "unshared_forest": learners.RandomForest(n_trees=4, share_trees=False),
            "xgboost": learners.XGBoost(max_rounds=8, learning_rate=0.3),
            "lightgbm": learners.LightGBM(max_rounds=8, learning_rate=0.3),
            "pygam": learners.PyGAM(n_splines=5),
            "estimator": learners.Sklearn(own, raw=False),
            "pipeline": make_pipeline(columns, own),
            "tuned": Tuned("elastic_net", n_trials=2),
            "ensemble": ["mean", "linear", ("boosted", learners.XGBoost(max_rounds=8, learning_rate=0.5))],
        }
        if RELEASE >= SECOND:
            libraries |= {
                "kernel": learners.Kernel(n_landmarks=20),
                "screened": superlearner.Screened("linear", keep=2),
                "from_additive": learners.XGBoost(max_rounds=8, learning_rate=0.3, from_additive=True),
                "extra_trees": learners.LightGBM(max_rounds=8, learning_rate=0.3, extra_trees=True),
            }
        assert set(learners.BUILT_IN) <= set(libraries)
        for name, library in libraries.items():
            used = list(X.columns.drop("wide") if name == "pygam" else X)  # pyGAM refuses a wide category
            model = kind(library, cv=3, n_jobs=1).fit(X[used], target, sample_weight=weight)
            is_constant = [type(member.model).__name__ == "Constant" for member in model._members]
            assert not model.failures_ and all(is_constant) == (name == "mean"), name
            cases[f"{kind.__name__}-{name}"] = model, new[used]
    assert np.ptp(cases["SuperLearnerRegressor-gam"][0]._members[0].model.level_effects[0][1]) > 0
    numbers, new_numbers = (each[["x", "count"]].to_numpy() for each in (X, new))
    cases["array"] = SuperLearnerRegressor(["linear", "gam"], cv=3).fit(numbers, y), new_numbers
    if RELEASE >= SECOND:
        cases |= later_estimators(X.drop(columns="wide")[:300], y[:300], new.drop(columns="wide"))
    dump("estimators", cases)
    if RELEASE == FIRST:  # joblib adds nothing of ours to a pickle, so one release shows that it works
        joblib.dump(cases, FOLDER / "estimators.joblib", compress=9)
    record("estimators.json", {name: released.estimator_figures(*case) for name, case in cases.items()})

    target = Target(y, subset=X["count"] > 0, learners=["mean", "gam"], fit_all=True)
    fit = CrossFitter(X, sample_weight=weight).fit({"y": target}, 3)["y"]
    dump("cross_fit", fit)  # before its predictions are cached
    record("cross_fit.json", released.cross_fit_figures(fit))


def make_checkpoints():
    shutil.rmtree(FOLDER / "checkpoint", ignore_errors=True)
    released.checkpointed_estimate(FOLDER / "checkpoint")
    released.checkpointed_estimate(in_memory := Checkpoint())
    dump("checkpoint", in_memory)


if __name__ == "__main__":
    if RELEASE == FIRST:
        make_tables()
    record("python_surface.json", surface.python_surface())
    record("command_surface.json", surface.command_surface())
    record("manual.json", released.examples(CHECKOUT))
    dump("classes", released.public_classes())
    for make in (make_results, make_jobs, make_study, make_estimators, make_checkpoints):
        make()
    if RELEASE >= SECOND:
        make_partitioned_results()
        make_pooled_fit()
