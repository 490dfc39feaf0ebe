"""Bad input is refused before any fit, with its cause; fragile input is warned of, with the figures."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import mqiv
from mqiv._estimate import check

pytestmark = pytest.mark.filterwarnings("error")
ROLES = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "x2"]}
ROWS = np.arange(1000)


def with_value(data, name, value, dtype=object):
    column = data[name].astype(dtype)
    column.loc[17] = value
    return {"data": data.assign(**{name: column})}


def with_column(data, **columns):
    return {"data": data.assign(**columns)}


def with_few_treated(data, count):
    """Only `count` treated rows are left in the arm Z=0."""
    return {"data": data.drop(data.query("a == 1 and z == 0").index[count:])}


BAD_DATA = {
    r"treatment 'a' must be binary.*3 values": lambda d: with_value(d, "a", 2, int),
    r"instrument 'z' has too many arms": lambda d: with_column(d, z=d["y"].astype(str)),
    r"treatment 'a'.*1 in every row": lambda d: with_column(d, a=1),
    r"treatment 'a' is coded.*treatment_level=": lambda d: with_column(d, a=d["a"] + 1),
    r"instrument 'z' is coded.*'yes'.*instrument_level=": lambda d: with_column(d, z=np.where(d["z"], "yes", "no")),
    r"treatment 'a' has no level 'maybe'": lambda d: {"treatment_level": "maybe"},
    r"1 of 1,000 rows.*'y': 1, first in row 17.*missing=\"drop\"": lambda d: with_value(d, "y", np.nan, float),
    r"missing or infinite.*'x1': 1": lambda d: with_value(d, "x1", -np.inf, float),
    r"missing or infinite.*'z': 1": lambda d: with_value(d, "z", None),
    r"No rows are left": lambda d: with_column(d, y=np.nan) | {"missing": "drop"},
    r"No rows": lambda d: {"data": d.head(0)},
    r"outcome 'y' must be numeric.*row 17 holds 'refused'": lambda d: with_value(d, "y", "refused"),
    r"outcome 'y' must be numeric.*row 17 holds 'inf'": lambda d: with_value(d, "y", "inf"),
    r"outcome 'y' must be numeric.*Timestamp": lambda d: with_column(d, y=pd.date_range("2000", periods=1000)),
    r"outcome is not given": lambda d: {"outcome": None},
    r"outcome 'Y ' is not a column.*Did you mean 'y'": lambda d: {"outcome": "Y "},
    r"covariate 'income' is not a column.*Choose from 'y'": lambda d: {"covariates": ["income"]},
    r"name 'y', but there is no data": lambda d: {"data": None},
    r"not ndarray.*leave out `data`": lambda d: {"data": d.to_numpy()},
    r"LazyFrame.*collect": lambda d: {"data": pl.from_pandas(d).lazy()},
    r"several columns named 'x1'": lambda d: {"data": pd.concat([d, d["x1"]], axis=1)},
    r"'a' is given in two roles: treatment and instrument": lambda d: {"instrument": "a"},
    r"'y' is given in two roles: outcome and covariate": lambda d: {"covariates": ["x1", "y"]},
    r"'x1' is given in two roles: weights and covariate": lambda d: {"weights": "x1"},
    r"two roles: outcome and treatment": lambda d: {"outcome": d["a"], "treatment": d["a"]},
    r"array is given in two roles": lambda d: {"treatment": d["a"].to_numpy(), "instrument": d["a"].to_numpy()},
    r"'x2' is the outcome": lambda d: with_column(d, x2=d["y"] + 0),
    r"'x2' is the instrument": lambda d: {"covariates": d[["x1", "z"]].to_numpy()},
    r"'x1' is the instrument": lambda d: with_column(d, x1=1 - d["z"]),
    r"'x1' is the treatment": lambda d: with_column(d, x1=np.where(d["a"], "yes", "no")),
    r"repeated column names": lambda d: {"covariates": d[["x1", "x1"]]},
    r"repeated names": lambda d: {"covariates": [d["x1"], d["x1"] ** 2]},
    r"weights has length 999": lambda d: {"weights": np.ones(999)},
    r"covariates have shape \(2, 1000\)": lambda d: {"covariates": d[["x1", "x2"]].to_numpy().T},
    r"outcome must be one column": lambda d: {"outcome": d[["y", "x1"]].to_numpy()},
    r"weights takes one column": lambda d: {"weights": ["x1", "x2"]},
    r"dense array, not csr": lambda d: {"covariates": sparse.csr_array(d[["x1", "x2"]].to_numpy())},
    r"index of the outcome disagrees": lambda d: {"outcome": d["y"].sort_values()},
    r"index of the covariate disagrees": lambda d: {"covariates": d[["x1"]].iloc[::-1]},
    r"index of folds disagrees": lambda d: {"folds": pd.Series(ROWS % 3, index=ROWS[::-1])},
    r"must not be negative.*row 17": lambda d: {"weights": np.where(ROWS == 17, -1, 1)},
    r"Every weight is 0": lambda d: {"weights": np.zeros(1000)},
    r"instrument does not vary.*positive weight": lambda d: {"weights": d["z"].to_numpy() * 2},
    r"cluster 'cluster' is the same in every row": lambda d: {"cluster": np.zeros(1000)},
    r"several clusters": lambda d: {"cluster": ROWS % 9, "weights": ROWS % 9 == 0},
    r"5 folds need as many clusters, but there are 3": lambda d: {"cluster": ROWS % 3},
    r"\(A=1, Z=0\).*is empty": lambda d: with_few_treated(d, 0),
    r"\(A=1, Z=1\).*is empty": lambda d: {"weights": 1 - d["a"].to_numpy() * d["z"].to_numpy()},
    r"\(A=1, Z=0\).*only 3 row.*lower n_folds .* to 3": lambda d: with_few_treated(d, 3),
    r"only 2 row.*Add data, or ask": lambda d: with_few_treated(d, 2),
    r"\(A=1, Z=0\).*only 3 cluster": lambda d: {"cluster": np.where(d["a"] > d["z"], ROWS % 3, ROWS % 10)},
    r"arm z=0 occurs in only 3 cluster": lambda d: {"cluster": 3 * d["z"].to_numpy() + ROWS % 3},
    r"arm z=1 has only 2 row.*Add data\.": lambda d: with_column(d, z=ROWS < 2) | {"estimands": "wald"},
    r"'x1' looks like an ID: it numbers": lambda d: with_column(d, x1=ROWS[::-1] + 5000),
    r"'x1' looks like an ID: it has 1,000 levels": lambda d: with_column(d, x1=[f"p{row}" for row in ROWS]),
    r"'x1' is numeric, except that row 17 holds 'n/a'": lambda d: with_value(d, "x1", "n/a"),
    r"'x1' is numeric, except that row 17 holds '\?'": lambda d: with_value(d, "x1", "?", str),
    r"'x1' has type complex": lambda d: with_column(d, x1=d.x1 * 1j),
    r"'x1' must hold one number or label": lambda d: with_column(d, x1=[[1, 2]] * 1000),
    r"2,001 covariates; the limit is 2,000": lambda d: {"covariates": np.zeros((1000, 2001))},
    r"'pi' is a probability.*50": lambda d: {"instrument_probability": 50},
    r"'pi' has 3 rows": lambda d: {"instrument_probability": [0.5] * 3},
}

BAD_OPTIONS = {
    r"n_folds must be a whole number from 2": {"n_folds": 1},
    r"n_folds must be a whole number": {"n_folds": 2.5},
    r"n_repeats must be a whole number from 1": {"n_repeats": 0},
    r"Supplied folds would make every repeat the same": {"folds": ROWS % 3, "n_repeats": 2},
    r"For a number of folds, use n_folds": {"folds": 3},
    r"folds split a group": {"folds": ROWS % 3, "cluster": ROWS // 10},
    r"missing must be": {"missing": "impute"},
    r"stabilize must be True or False": {"stabilize": "no"},
    r"stacking must be": {"stacking": "long"},
    r"meta": {"meta": "average"},
    r"clip must lie between": {"clip": 0.5},
    r"random_state must be": {"random_state": -1},
    r"n_jobs": {"n_jobs": 0},
    r"device": {"device": "tpu"},
    r"no estimand 'ATT'.*Did you mean 'att'": {"estimands": "ATT"},
    r"estimands is empty": {"estimands": []},
    r"no learner 'xgbost'.*Did you mean 'xgboost'": {"learners": ["xgbost"]},
    r"key 'p2', which is not a nuisance": {"learners": {"p2": "fast"}},
    r"nuisance e0.*'logit'": {"learners": [("logit", LogisticRegression())]},
}


@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data_are_refused(data, message):
    with pytest.raises(mqiv.DataError, match=message):
        mqiv.estimate(**{"data": data} | ROLES | BAD_DATA[message](data))


@pytest.mark.parametrize("function", [mqiv.estimate, check])
@pytest.mark.parametrize("message", BAD_OPTIONS)
def test_bad_options_are_refused(data, function, message):
    with pytest.raises(ValueError, match=message):
        function(data, **ROLES | BAD_OPTIONS[message])


def test_the_limit_on_levels():
    rows = np.arange(200_002)
    data = {"y": rows / 2, "a": rows % 2, "z": rows // 3 % 2}
    check(data, **ROLES | {"covariates": {"firm": pd.Categorical(rows % 100_000)}})
    with pytest.raises(mqiv.DataError, match=r"100,001 levels.*limit is 100,000"):
        check(data, **ROLES | {"covariates": {"firm": pd.Categorical(rows % 100_001)}})


@pytest.mark.usefixtures("overlap_may_be_poor")
@pytest.mark.parametrize(("count", "remedy"), [(3, {"n_folds": 3}), (1, {"n_folds": 5, "estimands": ["wald"]})])
@pytest.mark.usefixtures("estimate_may_be_wild", "cell_may_be_thin")
def test_the_remedies_for_a_small_cell_work(fit, data, count, remedy):
    assert np.isfinite(fit(**with_few_treated(data, count), **remedy).tidy()).all(axis=None)


BAD_NUISANCES = {
    r"No nuisances are given": lambda n: None,
    r"need names": lambda n: n.to_numpy(),
    r"no column 'e11'": lambda n: n.drop(columns="e11"),
    r"'pi' has 999 rows": lambda n: n.head(999),
    r"index of the nuisance 'pi' disagrees": lambda n: n.iloc[::-1],
    r"'e0' has 1 missing or infinite": lambda n: n.assign(e0=n["e0"].where(ROWS != 17)),
    r"'p1' is a probability": lambda n: n.assign(p1=100 * n["p1"]),
    r"'e1' must hold one number": lambda n: n.assign(e1="high"),
}


@pytest.mark.parametrize("message", BAD_NUISANCES)
def test_bad_nuisances_are_refused(score, data, truth, message):
    with pytest.raises(mqiv.DataError, match=message):
        score(data, BAD_NUISANCES[message](truth))


def test_a_level_given_in_percent_is_refused(baseline):
    with pytest.raises(ValueError, match=r"such as 0\.95"):
        baseline.confint(95)


@pytest.mark.usefixtures("estimate_may_be_wild")
def test_supplied_probabilities_of_zero_and_one_are_clipped_counted_and_reported(score, data, truth):
    truth.loc[:2, "pi"], truth.loc[3:4, "pi"], truth.loc[5, "p0"], truth.loc[6:7, "p1"] = 0, 1, 0, 1
    causes = r"pi, .*clipped in 5; p0, .*clipped in 1 of .*; p1, .*clipped in 2 of"
    with pytest.warns(mqiv.WeakFirstStageWarning), pytest.warns(mqiv.OverlapWarning, match=causes):
        result = score(data, truth)
    assert result.nuisances["pi"].head(5).tolist() == [0.01] * 3 + [0.99] * 2
    assert "pi 5, p0 1, p1 2" in result.summary()
    assert np.isfinite(result.tidy()).all(axis=None)
    assert truth.loc[0, "pi"] == 0


def test_a_supplied_first_stage_of_zero_is_floored_and_counted(score, data, truth):
    truth.loc[:3, "p1"] = truth.loc[:3, "p0"]
    result = score(data, truth)
    adjustments, used = result.splits[0].adjustments, result.nuisances
    assert adjustments.floored == 4
    assert (used["p1"] - used["p0"]).head(4).tolist() == pytest.approx([adjustments.floor] * 4)
    assert used.iloc[4:].equals(truth.iloc[4:])
    assert "Rows floored: 4" in result.summary()
    assert abs(result.coef - 0.678) < 3 * result.se < 1.5


@pytest.mark.parametrize("stabilize", [True, False])
@pytest.mark.usefixtures("estimate_may_be_wild")
def test_a_useless_instrument_is_warned_of_at_the_callers_line(fit, data, stabilize):
    with pytest.warns(mqiv.WeakFirstStageWarning, match=r"standard error 0\.0\d+, F = \d\.\d.*robust_set") as caught:
        result = fit(data.assign(z=np.random.default_rng(9).integers(0, 2, len(data))), stabilize=stabilize)
    assert caught[0].filename.endswith("conftest.py")
    assert np.isfinite(result.tidy()).all(axis=None)


@pytest.mark.parametrize(("treated", "is_weak"), [(52, True), (53, False)])
def test_the_weak_warning_starts_below_an_f_of_ten(score, recwarn, treated, is_weak):
    a = np.concatenate([np.arange(100) < 31, np.arange(100) < treated])
    data = {"y": np.arange(200.0) % 7, "a": a, "z": np.arange(200) >= 100}
    p0, p1 = 0.31, treated / 100
    result = score(data, {"pi": 0.5, "p0": p0, "p1": p1, "e0": 0, "e1": 0}, estimands="wald")
    f = (p1 - p0) ** 2 / (p0 * (1 - p0) / 100 + p1 * (1 - p1) / 100)
    assert result.first_stage_strength.statistic**2 == pytest.approx(f)
    assert (f < 10) == is_weak
    assert [each.category for each in recwarn] == [mqiv.WeakFirstStageWarning] * is_weak


def test_an_overlap_warning_names_only_the_nuisance_that_caused_it(score, data, truth):
    truth.loc[data.index[data["a"] == 0][:20], "p0"] = 0
    with pytest.warns(mqiv.OverlapWarning, match=r"^Poor overlap: p0, [^;]* in 20 of 1,000 rows [^;]*$"):
        score(data, truth)


def test_poor_overlap_is_warned_of_even_if_nothing_is_clipped(score, data, truth):
    truth.loc[data.index[data["z"] == 1][:30], "pi"] = 0.985
    with pytest.warns(mqiv.OverlapWarning, match=r"to 0\.985.*30 of 1,000 rows.*clipped in 0"):
        score(data, truth)
