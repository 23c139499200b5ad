import pytest

from tests.solvers import cells


@pytest.fixture(params=["sums", "samples"])
def either_engine(request, monkeypatch):
    monkeypatch.setattr(cells, "ENGINE", request.param)
    return request.param
