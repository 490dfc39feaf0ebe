"""The forms in which a user's estimator can be given X, and which to offer it first."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from superlearner._data.columns import NUMBER, Column
from superlearner._data.design import Design
from superlearner._data.encoding import ARRAY, SPARSE, container_of, dense_frame
from superlearner._types import Ints

# X as the user passed it; the frame with text as categories and times as days; numbers, then one-hot categories.
GIVEN, TYPED, MATRIX = "X as given", "a frame with categories", "a numeric matrix"
DENSE = "a dense matrix"  # the same, where `MATRIX` is sparse

_READS_COLUMNS = {
    "ColumnTransformer",
    "FunctionTransformer",
    "OneHotEncoder",
    "OrdinalEncoder",
    "TargetEncoder",
    "_SuperLearner",
}
_KNOWN_PACKAGES = {"sklearn", "xgboost", "lightgbm", "catboost"}
_SETTINGS_BY_COLUMN = {
    *("monotone_constraints", "monotonic_cst", "interaction_constraints", "interaction_cst", "feature_weights"),
    *("categorical_features", "categorical_feature", "cat_features", "feature_types", "ignored_features"),
}
_MOST_DENSE_DUMMIES = 256
_MOST_DENSE_VALUES = 1 << 28  # 2 GB


def settings(estimator: Any, deep: bool = True) -> dict[str, Any]:
    return dict(estimator.get_params(deep=deep)) if hasattr(estimator, "get_params") else {}


def parts(estimator: Any) -> list[Any]:
    """The estimator, and every one inside it."""
    return [estimator, *(each for each in settings(estimator).values() if hasattr(each, "fit"))]


def package(estimator: Any) -> str:
    """The library that it comes from or builds on, or "" for a class of the user's own."""
    found = (kind.__module__.partition(".")[0] for kind in type(estimator).__mro__ if "fit" in vars(kind))
    return next((name for name in found if name in _KNOWN_PACKAGES), "")


def _picks_columns(estimator: Any) -> bool:
    if any(kind.__name__ in _READS_COLUMNS for kind in type(estimator).__mro__):
        return True
    # A transformer from elsewhere may well pick its columns by name.
    is_foreign = not type(estimator).__module__.startswith("sklearn.")
    return is_foreign and hasattr(estimator, "transform") and not hasattr(estimator, "predict")


def _takes_categories(estimator: Any) -> bool:
    given = settings(estimator, deep=False)
    named = any(given.get(name) is not None for name in ("categorical_features", "cat_features", "text_features"))
    return named or bool(given.get("enable_categorical")) or package(estimator) == "lightgbm"


def is_users_own(estimator: Any) -> bool:
    """Whether nothing is known of how some model in it reads a category."""
    return not any(map(_picks_columns, parts(estimator))) and not all(map(package, parts(estimator)))


def forms(estimator: Any, design: Design) -> list[str]:
    """The forms to try, in order. The matrix is there for estimators that cannot read X as it is."""
    encoder, inside = design.encoder, parts(estimator)
    if any(map(_picks_columns, inside)):
        return [GIVEN]
    if all(column.kind == NUMBER for column in encoder.columns):
        return [MATRIX] if encoder.container == ARRAY else [GIVEN, MATRIX]
    if is_users_own(estimator):
        order = [GIVEN, TYPED, MATRIX]
    elif all(_takes_categories(each) for each in inside if len(parts(each)) == 1):
        order = [TYPED, GIVEN, MATRIX]
    else:
        order = [MATRIX, TYPED, GIVEN]
    # In the matrix, a setting that goes by a column's position would fall on another column.
    quantities = [column.is_quantity for column in encoder.columns]
    if quantities != sorted(quantities, reverse=True) and any(_settings_by_column(estimator)):
        order.remove(MATRIX)
    return order


def with_dense_last(offered: list[str], design: Design) -> list[str]:
    """An estimator that cannot read a sparse matrix gets it dense, if that fits in memory."""
    n_dummies = sum(design.encoder.n_levels)
    may_help = MATRIX in offered and n_dummies > _MOST_DENSE_DUMMIES and len(design) * n_dummies <= _MOST_DENSE_VALUES
    return [*offered, DENSE] if may_help else offered


def _settings_by_column(estimator: Any) -> Iterator[str]:
    for key, value in settings(estimator).items():
        is_set = value is not None and not (isinstance(value, str) and value in ("from_dtype", "auto", "pairwise"))
        if is_set and key.rpartition("__")[2] in _SETTINGS_BY_COLUMN:
            yield key


def inputs(design: Design, units: Ints, form: str, estimator: Any) -> Any:
    """The units' rows in one form. Missing values stay missing in each."""
    encoder, table = design.encoder, design.frame
    assert table is not None
    if encoder.container == SPARSE:
        return table[units] if form == GIVEN else dense_frame(table[units]).to_numpy(dtype=float)
    rows = table.iloc[units].reset_index(drop=True)
    if form == GIVEN:
        return rows.to_numpy() if (encoder.container or container_of(table)) == ARRAY else rows
    pairs = [(column, given) for column, (_, given) in zip(encoder.columns, rows.items(), strict=True)]
    if form == TYPED:
        packages = set(map(package, parts(estimator)))
        return pd.concat([_typed(*pair, packages) for pair in pairs], axis=1).set_axis(rows.columns, axis=1)
    quantities = [column.quantities(given) for column, given in pairs if column.is_quantity]
    numbers = np.column_stack([np.empty((len(units), 0)), *quantities])
    dummies = [_dummies(column, given) for column, given in pairs if column.n_levels]
    if form == DENSE or sum(encoder.n_levels) <= _MOST_DENSE_DUMMIES:
        return np.hstack([numbers, *(each.toarray() for each in dummies)])
    return sparse.csr_matrix(sparse.hstack([sparse.csr_array(numbers), *dummies]))


def _dummies(column: Column, given: pd.Series) -> Any:
    """A column for each level in alphabetical order, and then one for missing values if training had any."""
    names = [] if column.levels is None else [str(level) for level in column.levels]
    order = [*sorted(range(len(names)), key=names.__getitem__), *range(len(names), column.n_levels)]
    return sparse.eye_array(column.n_levels + 1, column.n_levels, format="csr")[:, order][column.codes(given)]


def _typed(column: Column, given: pd.Series, packages: set[str]) -> pd.Series:
    if column.levels is None:
        is_plain = column.kind == NUMBER and column.dtype.kind in "biuf"
        return given if is_plain else pd.Series(column.quantities(given), dtype=float)
    dtype = column.dtype
    if not isinstance(dtype, pd.CategoricalDtype):
        dtype = pd.CategoricalDtype(sorted(column.levels, key=str))
    # CatBoost refuses a missing level, and XGBoost one that it has not seen; each takes the other kind.
    values = given.astype(object).fillna("(missing)") if "catboost" in packages else given.astype(object)
    if "xgboost" not in packages and (
        new := [each for each in values.dropna().unique() if each not in dtype.categories]
    ):
        dtype = pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered)
    return pd.Series(pd.Categorical.from_codes(dtype.categories.get_indexer(values), dtype=dtype))


def with_codes_as_words(X: Any, design: Design) -> Any:
    """X with a word for each level that could pass for a number; None if no category could."""
    coded = [place for place, column in enumerate(design.encoder.columns) if column.could_pass_for_numbers]
    if not coded:
        return None
    frame = pd.DataFrame(X).copy()
    for place in coded:
        frame.isetitem(place, frame.iloc[:, place].map(lambda level: f"level {level}", na_action="ignore"))
    return frame if isinstance(X, pd.DataFrame) else frame.to_numpy()
