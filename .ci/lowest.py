"""Print each dependency pinned to the lowest version that pyproject.toml allows, for `pip install`."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"]:
    bound = re.fullmatch(r"([\w-]+)>=([\d.]+)", requirement)
    if bound is None:
        raise SystemExit(
            f"Write the dependency {requirement!r} as NAME>=VERSION, so that its lowest version is tested."
        )
    print(f"{bound[1]}=={bound[2]}")
