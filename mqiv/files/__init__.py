"""Read data files as people really save them, refusing whatever is ambiguous."""

from mqiv.files._options import FileWarning, ReadOptions
from mqiv.files._read import read_table

__all__ = ["FileWarning", "ReadOptions", "read_table"]
