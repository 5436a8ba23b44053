"""Fits, selections and studies follow the user's code as it is at the call."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import gmmjax as gj
from tests.user_code.scripts import edit, script

DATA = """
normals = np.random.default_rng(0).normal(size=(200, 6))
z = normals[:, :4]
x = z @ [1.0, 0.5, 0.3, 0.2] + normals[:, 4]
y = 0.5 * x + normals[:, 4:].sum(1)
linear = gj.LinearIV(y, x, z)
"""
HELPER = """
class Line:
    def __init__(self, b):
        self.slope = b[0]

def residuals(b, data):
    return data["y"] - Line(b).slope * data["x"]

def model():
    return gj.NonlinearIV(residuals, {"y": y, "x": x}, z, start=[0.1])
"""
DOUBLED = "Line.__init__ = lambda self, b: setattr(self, 'slope', 2 * b[0])"
CRITERION = """
class Taste(typing.NamedTuple):
    weight: float
    def of(self, fit):
        return self.weight * fit.size

settings = types.ModuleType("settings")
settings.sign = 1
read = lambda module: module.sign
criterion = lambda fit: read(settings) * Taste(1.0).of(fit)
"""
K_CLASS = {"estimator": "2sls", "cov": "homoskedastic"}


@pytest.mark.slow
def test_an_edited_helper_class_changes_new_models_and_old():
    user = script(DATA + HELPER)
    old, expected = user["model"](), gj.fit(user["linear"]).params.iloc[-1]
    first = gj.fit(old).params.iloc[0]
    assert first == pytest.approx(expected, abs=0.01)
    edit(user, DOUBLED)
    assert gj.fit(user["model"]()).params.iloc[0] == pytest.approx(first / 2)
    assert gj.fit(old).params.iloc[0] == pytest.approx(first / 2)


@pytest.mark.parametrize("search", ["auto", "exhaustive", pytest.param("local", marks=pytest.mark.slow)])
@pytest.mark.parametrize("change", ["settings.sign = -1", "Taste.of = lambda self, fit: -1.0 * fit.size"])
def test_an_edited_criterion_gives_the_new_winner(search, change):
    user = script(DATA + CRITERION)

    def size():
        return len(gj.select(user["linear"], user["criterion"], search=search, **K_CLASS).selected)

    assert size() == 1
    edit(user, change)
    assert size() == 4


@pytest.mark.parametrize("search", ["auto", "pruned", "local"])
def test_an_edited_bonus_gives_the_new_winner(search):
    user = script(DATA + "RATE = -100.0\ncriterion = gj.MSC(lambda df, n: RATE * df)")

    def size():
        return len(gj.select(user["linear"], user["criterion"], search=search, **K_CLASS).selected)

    assert size() < 4
    edit(user, "RATE = 100.0")
    assert size() == 4


@pytest.mark.slow
def test_an_edited_target_gives_the_new_score():
    user = script(DATA + "C = 1.0\ncriterion = gj.FMSC(lambda b: C * sum(jax.tree.leaves(b)), ['z1'])")
    first = gj.select(user["linear"], user["criterion"]).score
    edit(user, "C = 3.0")
    assert gj.select(user["linear"], user["criterion"]).score == pytest.approx(9 * first)


STUDY = """
class Knobs:
    draw = custom = truth = measure = sign = 1.0

knob = lambda name: getattr(Knobs, name)

def draw(key):
    z = jax.random.normal(key, (20, 3))
    return gj.LinearIV(knob("draw") * z.sum(1), z.sum(1), z[:, :2])

custom = gj.Custom(lambda model: knob("custom") * model.y[0] / model.endog[0, 0])
arguments = dict(draw=draw, procedures={"own": custom}, truth=lambda: knob("truth"), reps=4)
measures = lambda found: {"it": knob("measure") * (found["own"].params[0] + found["own"].truth[0])}
"""


@pytest.mark.parametrize(("name", "after"), [("draw", 4), ("custom", 4), ("truth", 4), ("measure", 6)])
def test_a_study_follows_each_of_its_functions(name, after):
    user = script(STUDY)

    def figure():
        summary = gj.simulate(**user["arguments"], measures=user["measures"]).summary()
        return summary.set_index("measure").loc["it", "value"]

    assert figure() == pytest.approx(2)
    edit(user, f"Knobs.{name} = 3.0")
    assert figure() == pytest.approx(after)


@pytest.mark.slow
def test_a_study_and_a_bootstrap_follow_a_criterion_and_a_residual_function(tmp_path):
    user = script(DATA + HELPER + CRITERION)

    def estimates(**options):
        def draw(key):
            noise = 0.01 * jax.random.normal(key, (200,))
            data = {"y": user["y"] + noise, "x": user["x"]}
            return gj.NonlinearIV(user["residuals"], data, user["z"], start=[0.1])

        return gj.simulate(draw, gj.Estimate(), reps=4, **options).replications()["estimate"]

    def shares():
        procedure = gj.Select(user["criterion"], **K_CLASS)
        return gj.bootstrap(user["linear"], procedure, reps=4).moments["share"].to_numpy()

    first = estimates(checkpoint=tmp_path)
    assert not shares().all()
    edit(user, f"{DOUBLED}\nsettings.sign = -1")
    np.testing.assert_allclose(estimates(), first / 2, rtol=1e-6)
    assert shares().all()
    with pytest.raises(gj.InputError, match=r"design \(draw\) has changed"):
        estimates(checkpoint=tmp_path)


@pytest.mark.slow
def test_jax_may_lie_outside_the_site_packages(tmp_path):
    (tmp_path / "jax").symlink_to(Path(jax.__file__).parent)
    source = f"""
import jax, numpy as np, gmmjax as gj
from jax.numpy import where
assert jax.__file__.startswith({str(tmp_path)!r})
{DATA}
residuals = lambda b, d: where(True, d["y"] - jax.nn.softplus(b[0]) * d["x"], 0.0)
print(len(gj.select(gj.NonlinearIV(residuals, {{"y": y, "x": x}}, z, start=[0.1]), "gmm_bic").selected))
"""
    path = os.pathsep.join([str(tmp_path), str(Path(gj.__file__).parents[1])])
    command, environment = [sys.executable, "-c", source], os.environ | {"PYTHONPATH": path}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.stdout.strip() == "4", done.stderr
