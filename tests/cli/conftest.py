import pytest

from tests.support.cabinet import Cabinet


@pytest.fixture
def cabinet(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Cabinet(tmp_path, capsys) as cabinet:
        yield cabinet
