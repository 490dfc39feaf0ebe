import operator

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mqiv._inputs.expressions import Scope
from mqiv._inputs.syntax import Names
from mqiv.batch._subset import conditions, select

TABLE = pd.DataFrame(
    {
        "age": [20, 30, 40, 50],
        "home region": pd.Categorical(["north", "St John's", "a, and b", "north"]),
        "b<c": [0.5, -1.0, 0.5, 2.0],
        "paid": [True, False, False, True],
        "gap": [1.0, np.nan, 2.0, 1.0],
    }
)


def rows(*subset, missing="raise", table=TABLE):
    kept, _ = select(Scope(table, table.index), conditions(subset, Names(table)), missing)
    return table.index[kept].tolist()


@pytest.mark.parametrize(
    ("subset", "expected"),
    [
        (["age>=30", "age < 50"], [1, 2]),
        (["age > 20 and home region = north"], [3]),
        (["age in 20, 40.0"], [0, 2]),
        (["home region not in north,St John's"], [2]),
        (['home region == "a, and b"'], [2]),
        (["'b<c' <= -1e0"], [1]),
        (["paid == yes"], [0, 3]),
        (["paid != True"], [1, 2]),
        (["age > 40 or not paid"], [1, 2, 3]),
        (["age>20&age<50"], [1, 2]),
        (["30 <= age and (paid | b<c < 0)"], [1, 3]),
        (["age / 10 - 2 * b<c > 2^2"], [1]),
        (["age in (20, 50)", "age > 60 * b<c or missing(gap) == 0"], [0, 3]),
        (["gap == 2 or age == 30"], [1, 2]),
        (["age != 30", "gap == 1"], [0, 3]),  # the row with a gap is out whatever the gap holds
    ],
)
def test_conditions(subset, expected):
    assert rows(*subset) == expected


@pytest.mark.parametrize(
    "text",
    ["age >", "> 3", "and", "20 < age < 40", "age == 20, 30", "print(1)", "age.__class__", "__import__('os')", "1 < 2"],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="not understood"):
        rows(text)


@pytest.mark.parametrize(
    "text", ["age == 20 or 1", "age == 20 | 0", "paid and (1)", "1 or paid", "paid or not 0", "age != 20 or age != 30"]
)
def test_slips_of_everyday_speech_are_refused(text):
    with pytest.raises(ValueError, match=r"no condition|join them by 'and'"):
        rows(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("home region != nort", "Did you mean 'north'"),
        ("home region > 3", "must be numeric, but row 0 holds 'north'"),
        ("age", "'age' is not 0 or 1 in every row"),
        ("age > old", "neither a number nor a column"),
        ("gap == .", r"write missing\(gap\)"),
        ("age == 20|1", "no row of 'age' has it"),
        ("age > 99", "None of the 4 rows"),
        ("gap != 2", r"1 row\(s\) with a missing value, first in row 1"),
    ],
)
def test_conditions_that_do_not_suit_the_data(text, message):
    with pytest.raises(ValueError, match=message):
        rows(text)


def test_undecided_rows_are_counted_when_dropped():
    with pytest.warns(UserWarning, match=r"1 row\(s\).*dropped"):
        assert rows("gap != 2", missing="drop") == [0, 3]


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6))
def test_comparisons_agree_with_python(values):
    table = pd.DataFrame({"v": values})
    for sign, compare in {"<=": operator.le, ">=": operator.ge, "==": operator.eq}.items():
        kept = table["v"][rows(f"v{sign}{values[0]!r}", table=table)].tolist()
        assert kept == [value for value in values if compare(value, values[0])]
