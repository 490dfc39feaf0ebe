import pandas as pd
import pytest

from mqiv.files import ReadOptions, read_table


@pytest.fixture
def clean():
    """A small study, as the reader should return it whatever the file looks like."""
    return pd.DataFrame(
        {
            "hours": [12.5, 0.1 + 0.2, 1234.75, -3.0, float("nan")],
            "treated": [1, 0, 0, 1, 1],
            "age": [21, 35, 44, 1050, 29],
            "city": pd.Categorical(["Köln", "Oslo", "São Paulo", "Oslo", None]),
        }
    )


@pytest.fixture
def assert_clean(clean):
    def check(path, **options):
        frame = read_table(path, list(clean), ReadOptions(**options), numeric=["hours"], binary=["treated"])
        pd.testing.assert_frame_equal(frame, clean, check_dtype=False, check_exact=True)

    return check


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def read(write):
    """Read text as a file. Keywords are roles, or else options."""

    def read_text(content, columns=None, **settings):
        roles = {role: settings.pop(role, ()) for role in ("numeric", "binary", "identifiers")}
        return read_table(write(content), columns, ReadOptions(**settings), **roles)

    return read_text
