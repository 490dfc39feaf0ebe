import numpy as np
import pytest

from benchmarks.kit import record


def test_results_come_back_with_their_format_and_hardware(tmp_path, monkeypatch):
    monkeypatch.setattr(record, "RESULTS", tmp_path)
    assert record.read_results("trial") is None
    record.write_results("trial", {"seconds": np.float32(1.5)})
    stored = record.read_results("trial")
    assert stored["seconds"] == 1.5
    assert stored["environment"]["hardware"]["cores"] >= 1
    (tmp_path / "trial.json").write_text('{"format": 0}')
    with pytest.raises(ValueError, match="format 0"):
        record.read_results("trial")


def test_only_the_marked_section_is_rewritten(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- a -->\nold\n<!-- /a -->\nafter\n")
    record.replace_section(page, "a", "new")
    assert page.read_text() == "before\n<!-- a -->\nnew\n<!-- /a -->\nafter\n"
    with pytest.raises(ValueError, match="<!-- b -->"):
        record.replace_section(page, "b", "new")
