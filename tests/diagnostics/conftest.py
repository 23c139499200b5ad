import pytest

from sagecal_cli.report import survey


@pytest.fixture(autouse=True)
def small_images(monkeypatch):
    """The size of the field's image decides most of the time that these tests take."""
    monkeypatch.setattr(survey, "FIELD_PIXELS", 128)
