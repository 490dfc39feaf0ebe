"""Read data files as people really save them, refusing whatever is ambiguous.

`_read_table` is the way in. It unpacks the file (`_container`) and hands it to its format's reader (`_delimited`,
`_arrow`, `_excel`, `_r`, `_stata_spss_sas`). Each gives `_untyped_columns`, which a `_loaded_file` then types by the
rules of `_column_types`.
"""

from mqiv.files._options import FileWarning, ReadOptions
from mqiv.files._read_table import read_table

__all__ = ["FileWarning", "ReadOptions", "read_table"]
