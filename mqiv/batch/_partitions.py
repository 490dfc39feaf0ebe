"""The rows and columns that one estimate needs, of Parquet that stays in its partitions."""

from typing import Any

from mqiv._inputs.doubts import warn
from mqiv._inputs.source import SOURCE, Source
from mqiv._partitioned.layout import EXPRESSIONS
from mqiv._partitioned.result import refuse_options
from mqiv._partitioned.subset import Subset
from mqiv.batch import _subset
from mqiv.batch._input import WRITTEN_OUT, Plan, keeping_warnings, warn_of_idle_columns
from mqiv.batch._options import OPTIONS, READING, Settings, given
from mqiv.files import ReadOptions
from mqiv.files._parquet_partitions import PartitionedFile
from mqiv.files._text_to_numbers import Role
from mqiv.files._untyped_columns import Request


@keeping_warnings
def load_partitions(settings: Settings, client: Any, shares_options: bool = True) -> Any:
    """As `load`, but a Dask frame. Its expressions are left for the estimator to compute."""
    refuse_options({OPTIONS[name].flag: bool(settings.get(name)) for name in ("nuisances", "folds")})
    plan = Plan(settings)
    request = Request(plan.expected(), ReadOptions(**given(settings, *READING)), choose=plan.choose)
    file = PartitionedFile(settings["file"], request)
    no_rows = file.without_rows()
    if not shares_options:
        warn_of_idle_columns(no_rows, plan.roles())

    # A column is read once: as its role has it, or else as expressions would.
    kinds: dict[str, Role] = dict.fromkeys(plan.inputs(), "other")
    kinds |= dict.fromkeys(plan.crossed(), "identifier")
    coded = {*plan.coded(), *(name for name in plan.inputs() if name not in plan.roles())}
    frame = file.frame(kinds | plan.roles(), coded, client)

    source = Source(settings["file"].absolute().name, tuple(settings.get("subset", ())))
    attrs = frame._meta.attrs
    if plan.conditions:
        subset, chosen = Subset.of(frame, plan.conditions, client)
        missing = settings.get("missing", "raise")
        _subset.tell(file.n_rows, chosen.n_inside, chosen.n_undecided, chosen.first_undecided, missing)
        # The estimator looks at these columns' codes itself.
        seen = [
            *plan.named("outcome"),
            *(name for node in plan.selection.expressions.values() for name in node.columns),
        ]
        doubts = subset.formulas.column_doubts(chosen.tallies, seen, no_rows.continuous)
        for doubt in doubts:
            warn(doubt)
        n_outside = file.n_rows - chosen.n_inside - chosen.n_undecided
        source = Source(source.file, source.subset, n_outside, chosen.n_undecided)
        frame = subset.rows_of(frame)
    frame._meta.attrs = attrs | {
        SOURCE: source,
        WRITTEN_OUT: plan.written_out(),
        EXPRESSIONS: plan.selection.expressions,
    }
    return frame
