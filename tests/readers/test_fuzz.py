import fuzz


def test_damaged_files_give_a_result_or_a_clear_error(tmp_path, monkeypatch):
    monkeypatch.setattr(fuzz, "LONGEST_S", float("inf"))  # Only `make fuzz` judges the time.
    samples = fuzz.own_samples()
    for read, content in samples:
        (tmp_path / "whole").write_bytes(content)
        assert read(tmp_path / "whole")
    assert [fault for seed in range(600) if (fault := fuzz.fault_of(seed, samples, tmp_path))] == []
