import pytest


@pytest.fixture(autouse=True)
def own_keys(tmp_path, monkeypatch):
    """Keep the developer's real pairings out of the tests."""
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
