"""Print constraints for pip that hold each dependency, and Dask, at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["dask"]):
    bound = re.fullmatch(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", requirement)
    if bound is None:
        raise SystemExit(f"Write {requirement!r} as NAME>=VERSION, so that its lowest version is tested.")
    print(f"{bound[1]}=={bound[2]}")
# Later ones warn of how that Matplotlib calls them, and some tests allow no warning.
print("pyparsing<3.3")
