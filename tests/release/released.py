"""What the fixtures' script and the tests share: the same calls, made once by each version."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd

import mqiv
import superlearner

FIXTURES = Path(__file__).parent / "fixtures"
ROLES = {"outcome": "y", "treatment": "a", "instrument": "z"}
CHECKPOINTED = {"covariates": ["x1", "x2"], "learners": ["mean", "linear"], "n_folds": 2, "n_repeats": 1}


def recorded(name):
    return json.loads((FIXTURES / name).read_text(encoding="utf-8"))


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


def analyses(result):
    return {
        "subgroups": result.subgroups("region", n_draws=1000),
        "binned subgroups": result.subgroups("x1", bins=2, estimand="wald", level=0.9, n_draws=1000),
        "projection": result.projection(["x1", "region"], n_draws=1000),
        "exclusion_test": result.exclusion_test(),
        "sensitivity": result.sensitivity(),
        "robust_set": result.robust_set(),
        "robust_set of wald": result.robust_set(0.9, estimand="wald"),
        "diagnostics": result.diagnostics(),
    }


def table_figures(each):
    return plain({"tidy": each.tidy(), "to_dict": each.to_dict()})


def result_figures(result):
    figures = {name: table_figures(each) for name, each in {"result": result, **analyses(result)}.items()}
    splits = [{"nuisances": split.nuisances.iloc[::50], "folds": split.folds} for split in result.splits]
    rows = {"att": [result.coef, result.se, result.pvalue, result.confint(0.8)], "splits": splits}
    return figures | plain(rows)


def estimator_figures(model, X):
    figures = {"predict": model.predict(X), "summary": model.summary(), "oof": model.oof_predictions_.head(3)}
    return plain(figures | ({"predict_proba": model.predict_proba(X)} if hasattr(model, "classes_") else {}))


def cross_fit_figures(fit):
    names = ("predictions", "folds", "weights", "risks", "loss", "parameters", "devices", "failures", "learners")
    by_learner = {"inner": fit.inner_predictions(0)[:, :5], "held out": fit.held_out_predictions(1)[:, :5]}
    return plain({name: getattr(fit, name) for name in names} | by_learner | {"summary": fit.summary()})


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
        is_same = math.isclose(old, new, rel_tol=1e-7, abs_tol=1e-10) or (math.isnan(old) and math.isnan(new))
    else:
        is_same = old == new
    return [] if is_same else [f"{place} was {old!r}, and is now {new!r}"]
