import pytest

from tests import family


@pytest.fixture(params=[*family.NAMES, *(f"{name} at its defaults" for name in family.ADAPTIVE)])
def name(request, monkeypatch):
    """Every optimizer. A test that parametrises `name` itself does without this."""
    name, _, variant = request.param.partition(" ")
    monkeypatch.setattr(family, "AT_DEFAULTS", bool(variant))
    return name
