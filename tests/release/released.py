"""What the fixtures' script and the tests share: the same calls, made once by each version."""

import gzip
import json
import math
import pickle
import re
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import mqiv
import superlearner

FIXTURES = Path(__file__).parent / "fixtures"
ROLES = {"outcome": "y", "treatment": "a", "instrument": "z"}
CHECKPOINTED = {"covariates": ["x1", "x2"], "learners": ["mean", "linear"], "n_folds": 2, "n_repeats": 1}


@dataclass(frozen=True, order=True)
class Release:
    """A released commit, and the folder of fixtures that its code made."""

    number: tuple[int, int, int]
    commit: str

    def __str__(self):
        return ".".join(map(str, self.number))

    @property
    def folder(self):
        return FIXTURES / str(self)

    def recorded(self, name):
        return json.loads((self.folder / name).read_text(encoding="utf-8"))

    def unpickled(self, name):
        return pickle.loads(gzip.decompress((self.folder / f"{name}.pickle.gz").read_bytes()))


FIRST, SECOND = RELEASES = Release((0, 1, 0), "c769d6c"), Release((0, 2, 0), "970001f")


def cases(name, releases=RELEASES):
    """Each release with each entry of its record `name`."""
    return [(release, entry) for release in releases for entry in release.recorded(name)]


def examples(root):
    """The Python examples of a checkout's manual, by page."""
    pages = [root / "README.md", *sorted((root / "docs").rglob("*.md"))]
    pattern = re.compile(r"^```python\n(.*?)^```", flags=re.MULTILINE | re.DOTALL)
    return {page.name: found for page in pages if (found := pattern.findall(page.read_text(encoding="utf-8")))}


def people():
    return pd.read_csv(FIXTURES / "people.csv")


def checkpointed_estimate(checkpoint):
    return mqiv.estimate(people(), **ROLES, **CHECKPOINTED, checkpoint=checkpoint)


def plain(value):
    """Frames and arrays as JSON values."""
    if isinstance(value, pd.DataFrame):
        return {"index": [str(label) for label in value.index], **{str(name): plain(value[name]) for name in value}}
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Series):
        return [plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def analyses(result, release):
    found = {
        "subgroups": result.subgroups("region", n_draws=1000),
        "binned subgroups": result.subgroups("x1", bins=2, estimand="wald", level=0.9, n_draws=1000),
        "projection": result.projection(["x1", "region"], n_draws=1000),
        "exclusion_test": result.exclusion_test(),
        "sensitivity": result.sensitivity(),
        "robust_set": result.robust_set(),
        "robust_set of wald": result.robust_set(0.9, estimand="wald"),
        "diagnostics": result.diagnostics(),
    }
    if release >= SECOND:
        found["balance"] = result.balance()
        if result.data.placebos is not None:
            found["placebo_test"] = result.placebo_test()
        if result.data.y.min() >= 0:
            found["effect_ratio"] = result.effect_ratio()
            found["effect_ratio of wald"] = result.effect_ratio(0.9, estimand="wald")
    return found


def partitioned_analyses(result):
    """Those that a saved result of partitioned data can give."""
    found = {"exclusion_test": result.exclusion_test(), "robust_set of wald": result.robust_set(0.9, estimand="wald")}
    if "att" in result.estimands:
        found |= {"sensitivity": result.sensitivity(), "robust_set": result.robust_set()}
    return found


def table_figures(each):
    return plain({"tidy": each.tidy(), "to_dict": each.to_dict()})


def result_figures(result, release):
    figures = {name: table_figures(each) for name, each in {"result": result, **analyses(result, release)}.items()}
    splits = [{"nuisances": split.nuisances.iloc[::50], "folds": split.folds} for split in result.splits]
    rows = {"att": [result.coef, result.se, result.pvalue, result.confint(0.8)], "splits": splits}
    if release >= SECOND:
        data = result.data
        rows |= estimate_attributes(result) | {
            "plug_ins": result.plug_ins,
            "uninformative_levels": result.uninformative_levels(),
            "adjustments": [asdict(split.adjustments) for split in result.splits],
            "data": {"y": data.y[::50], "a": data.a[::50], "z": data.z[::50], "x": data.covariates.iloc[::50]},
        }
    return figures | plain(rows)


def estimate_attributes(result):
    """What results have, whether their rows were in memory or in partitions."""
    estimates = result.estimates | {name: getattr(result, name) for name in ("first_stage", "first_stage_strength")}
    return {
        "estimates": {name: [each.estimate, each.std_error, each.df] for name, each in estimates.items()},
        **{name: getattr(result, name) for name in ("estimands", "settings", "versions")},
    }


def partitioned_figures(result):
    figures = {name: table_figures(each) for name, each in {"result": result, **partitioned_analyses(result)}.items()}
    attributes = estimate_attributes(result) | {name: getattr(result, name) for name in ("roles", "sample", "cautions")}
    attributes["reports"] = {name: asdict(report) for name, report in result.reports.items()}
    if "att" in result.estimands:
        attributes["att"] = [result.coef, result.se, result.pvalue, result.confint(0.8)]
    return figures | plain(attributes)


def comparison(results):
    return mqiv.compare(results, intervals=True, level=0.9, title="Side by side")


def comparison_figures(table):
    figures = table_figures(table)
    for column in figures["to_dict"]["results"].values():
        column["doubts"] = bool(column["doubts"])  # their wording may change
    columns = {name: [len(each.estimates), each.facts, bool(each.doubts)] for name, each in table.columns.items()}
    return figures | plain({"columns": columns, "settings": [table.estimands, table.intervals, table.title]})


def keys_of(figures):
    """The keys of a fresh result's `to_dict()` and of the dicts in it, since their values may change."""
    return {key: dict.fromkeys(value) if isinstance(value, dict) else {} for key, value in figures.items()}


def fresh_results():
    """An estimate in memory, and one on partitions."""
    import dask.dataframe as dd

    data, options = people(), ROLES | CHECKPOINTED | {"weights": "w", "cluster": "family", "n_jobs": 1}
    partitions = dd.from_pandas(data, npartitions=2)
    return {"in memory": mqiv.estimate(data, **options), "partitioned": mqiv.estimate(partitions, **options)}


def estimator_figures(model, X):
    figures = {"predict": model.predict(X), "summary": model.summary(), "oof": model.oof_predictions_.head(3)}
    return plain(figures | ({"predict_proba": model.predict_proba(X)} if hasattr(model, "classes_") else {}))


def cross_fit_figures(fit):
    names = ("predictions", "folds", "weights", "risks", "loss", "parameters", "devices", "failures", "learners")
    by_learner = {"inner": fit.inner_predictions(0)[:, :5], "held out": fit.held_out_predictions(1)[:, :5]}
    return plain({name: getattr(fit, name) for name in names} | by_learner | {"summary": fit.summary()})


def pooled_fit_figures(fit, X):
    arms = {f"arm {level}": cross_fit_figures(fit.arm(level)) for level in (0, 1)}
    inner = fit.arm(1).inner_ensemble(0)[:5]
    return arms | plain({"models": [model.predict(X) for model in fit.models], "stopped": fit.stopped, "inner": inner})


def public_classes():
    modules = [mqiv, mqiv.analysis, mqiv.files, mqiv.montecarlo, superlearner, superlearner.learners]
    members = {f"{module.__name__}:{name}": getattr(module, name) for module in modules for name in module.__all__}
    return {name: member for name, member in members.items() if isinstance(member, type)}


def differences(old, new, place=""):
    """Where `new` lacks or changes a figure of `old`. It may have more keys, and another machine's rounding."""
    if isinstance(old, dict) and isinstance(new, dict):
        gone = [f"{place}/{key} is gone" for key in old if key not in new]
        return gone + [each for key in old if key in new for each in differences(old[key], new[key], f"{place}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [
            each for n, pair in enumerate(zip(old, new, strict=True)) for each in differences(*pair, f"{place}/{n}")
        ]
    if isinstance(old, float) and isinstance(new, float):
        is_same = math.isclose(old, new, rel_tol=1e-9, abs_tol=1e-10) or (math.isnan(old) and math.isnan(new))
    else:
        is_same = old == new
    return [] if is_same else [f"{place} was {old!r}, and is now {new!r}"]
