"""What a reader calls the columns and their values: the file's labels, where it had them."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from mqiv._inputs.data import Data
from mqiv._method.facts import Facts

_COMPARES = re.compile(r"[<>=]| in ")


class Names:
    def __init__(self, data: Data | Facts, with_names: bool = False) -> None:
        """`with_names` adds each column's name to its label, for a list in which "in years" would not be enough."""
        self._data, source = data, data.source
        names = [*filter(None, data.roles.values()), *map(str, data.covariates)]
        names += [] if data.placebos is None else list(data.placebos)
        labels = {name: source.label(name) for name in names}
        uses = Counter(labels.values())
        # Files often give several columns one label.
        self._labels = {
            name: f"{text} ({name})" if (with_names or uses[text] > 1) and text.casefold() != name.casefold() else text
            for name, text in labels.items()
        }
        self._terms = {name: text for name, text in self._labels.items() if text != name}
        for name, text in self._labels.items():
            for code, value in source.value_labels.get(name, {}).items():
                shown = int(code) if isinstance(code, float) and code.is_integer() else code
                self._terms[f"{name}={shown}"] = f"{text}={value}"

    def column(self, name: object) -> str:
        return self._labels.get(str(name)) or self._data.source.label(name)

    def role(self, role: str) -> str:
        return self.column(self._data.roles[role])

    def level(self, role: str, value: int) -> str:
        """What 0 or 1 stands for."""
        name, source = str(self._data.roles[role]), self._data.source
        if role in source.levels:
            return source.levels[role][value]
        return source.value_label(name, value) or (("false", "true")[value] if _COMPARES.search(name) else str(value))

    def terms(self, texts: Iterable[str]) -> list[str]:
        """Labels of rows, such as "age" or "region=2, sex=1", in the file's words if those keep them apart."""
        texts = list(texts)
        if not self._terms:
            return texts
        known = "|".join(map(re.escape, sorted(self._terms, key=len, reverse=True)))
        pattern = re.compile(rf"(?:^|(?<=, ))(?:{known})(?=$|=|, | \()")
        worded = [pattern.sub(lambda match: self._terms[match[0]], text) for text in texts]
        return worded if len(set(worded)) == len(set(texts)) else texts


def logged_column(data: Data | Facts) -> str | None:
    """The column of which the outcome is the natural logarithm, if its name says so."""
    match = re.fullmatch(r"(?:log|ln)\(\s*([^(),]+?)\s*\)", str(data.roles["outcome"]))
    return match and match[1]


def with_chosen_level(name: str, role: str, data: Data | Facts, settings: dict[str, Any]) -> str:
    """The name of a role's column, with the level that counts as 1 if the user chose it."""
    if settings.get(f"{role}_level") is None or role not in data.source.levels:
        return name
    return f"{name} = {data.source.levels[role][1]}"


def subset_of(data: Data | Facts, settings: dict[str, Any]) -> str:
    """The conditions that chose the rows, or empty text. Version 1 of the saved file has them among the settings."""
    return " and ".join(data.source.subset or settings.get("subset", ()))
