import pytest


@pytest.fixture
def screened(monkeypatch):
    """Send even a small space through the streamed screen."""
    monkeypatch.setattr("gmmjax.search.exhaustive.on_host._FEW", 0)
    monkeypatch.setattr("gmmjax.search.auto.fits_every_set", lambda *_: True)
    for package in ("exhaustive", "averaging"):
        monkeypatch.setattr(f"gmmjax.search.{package}.on_host.goes_in_steps", lambda *_: False)


@pytest.fixture
def unrolled(screened, monkeypatch):
    """Use the kernels that only a long search would get, but compile them without optimisation."""
    monkeypatch.setattr("gmmjax.engine.runtime.tuning.Tuning.unrolls", lambda *_, **__: True)
