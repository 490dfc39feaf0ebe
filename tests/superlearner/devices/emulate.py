"""Runs test_emulated.py with the real CuPy on host memory. It needs the emulator `fakecuda` on PYTHONPATH."""

import os
import sys
from importlib import import_module
from pathlib import Path

import pytest

if __name__ == "__main__":
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB is not emulated
    import_module("fakecuda")  # before anything imports CuPy
    status = pytest.main([str(Path(__file__).with_name("test_emulated.py")), *sys.argv[1:]])
    sys.stdout.flush()
    os._exit(status)  # CuPy's own clean-up would call the missing driver
