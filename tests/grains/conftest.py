import pytest

from tests.grains.pieces import use_small_pieces


@pytest.fixture
def small_pieces(monkeypatch):
    use_small_pieces(monkeypatch)
