"""Which code this is: its version, and a digest of its source."""

import hashlib
from pathlib import Path

__version__ = "0.3.0"


def source_digest() -> str:
    root = Path(__file__).parent
    # An editor's lock file, such as .#name.py, is no module.
    paths = {path.relative_to(root).as_posix(): path for path in root.rglob("*.py") if path.stem.isidentifier()}
    digest = hashlib.sha256()
    for name in sorted(paths):
        digest.update(name.encode() + hashlib.sha256(paths[name].read_bytes()).digest())
    return digest.hexdigest()


SOURCE_AT_IMPORT = source_digest()
