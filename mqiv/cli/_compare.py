"""`mqiv compare`."""

import argparse

from mqiv.batch import _values
from mqiv.batch._destinations import Destinations, check_writable, refuse_clashes
from mqiv.batch._options import COMPARISON, COMPARISON_FILES, FILE, given
from mqiv.cli._shared import add_json, print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE FILE ... [options]"
    parser.add_argument("files", type=FILE.read, nargs="+", metavar="FILE", help="results written by --save, in order")
    parser.add_argument("--names", metavar="NAMES", help="the columns' headings (default: the files' names)")
    add_json(parser)
    for option in COMPARISON:
        kind: dict = {"action": "store_true"} if option.read is _values.switch else {"metavar": option.metavar}
        parser.add_argument(option.flag, default=None, help=option.help, **kind)


def run(args: argparse.Namespace) -> int:
    from mqiv import Results, load
    from mqiv._outcomes.display import label
    from mqiv.analysis._compare import Column, asks_for_comparators
    from mqiv.batch._outputs import comparison_of, write_comparison

    settings = {}
    for option in COMPARISON:
        if (value := getattr(args, option.name)) is not None:
            try:
                settings[option.name] = option.read(value)
            except ValueError as error:
                raise ValueError(f"argument {option.flag}: {error}") from error
    outputs = given(settings, *COMPARISON_FILES).values()
    refuse_clashes(outputs, args.files)
    for path in outputs:
        check_writable(path)
    columns: dict[str, Column] = {}
    with_comparators = asks_for_comparators(settings.get("estimands"), settings.get("comparators"))
    for name, path in zip(_headings(args), args.files, strict=True):
        if isinstance(loaded := load(path), Results):
            columns |= {f"{name}-{label(key)}": Column.of(each, with_comparators) for key, each in loaded.items()}
        else:
            columns[name] = Column.of(loaded, with_comparators)
    comparison = comparison_of(columns, settings)
    try:
        for form in given(settings, *COMPARISON_FILES):
            write_comparison(comparison, form, settings, Destinations())
    finally:
        if args.json:
            print_json(comparison.to_dict())
        else:
            print(comparison._at(settings.get("digits", 4)).text())
    return 0


def _headings(args: argparse.Namespace) -> list[str]:
    names = [path.stem for path in args.files]
    if args.names is not None:
        names = _values.names(args.names)
    elif len(set(names)) < len(names):
        names = [str(path) for path in args.files]
    if not len(set(names)) == len(names) == len(args.files):
        raise ValueError(
            f"The {len(args.files)} files need as many different headings, but have {', '.join(map(repr, names))}. "
            "List one for each with --names."
        )
    return names
