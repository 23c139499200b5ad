import pytest

from sagecal_cli.workflows.reporting import images


@pytest.fixture(autouse=True)
def small_images(monkeypatch):
    """The size of the field's image decides most of the time that these tests take."""
    monkeypatch.setattr(images, "_FIELD_PIXELS", 128)
