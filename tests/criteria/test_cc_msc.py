"""DiTraglia's CC-MSC rules."""

import numpy as np
import pytest

import gmmjax as gj

VALID = ("z1", "z2", "z3")


def sample(seed, strength, invalidity):
    rng = np.random.default_rng(seed)
    z, u = rng.normal(size=(500, 4)), rng.normal(size=500)
    x = z @ [0.3, 0.3, 0.3, strength] + 0.5 * u + rng.normal(size=500)
    return gj.LinearIV(0.5 * x + invalidity * z[:, 3] + u, x, z)


@pytest.mark.parametrize("penalty", ["bic", "aic", "hqic"])
def test_the_suspect_is_used_only_if_it_is_both_valid_and_relevant(penalty):
    criteria, seen = [f"gmm_{penalty}", gj.CCIC(penalty), gj.CCMSC(penalty)], set()
    for seed, design in enumerate([(0, 0), (0, 0.3), (0.4, 0), (0.4, 0.6)] * 2):
        found = gj.compare_criteria(sample(seed, *design), criteria, gj.Subsets(keep=VALID))
        valid, relevant, both = ("z4" in selection.selected for selection in found.values())
        assert both == (valid and relevant)
        seen.add((valid, relevant))
    assert len(seen) == 4


@pytest.mark.parametrize("search", ["exhaustive", "local"])
def test_it_is_the_two_stages(search):
    model = sample(0, 0.4, 0.6)
    expected = gj.select(model, gj.ValidThenRelevant("gmm_bic", "ccic"))
    found = gj.select(model, "cc_msc", search=search)
    assert (found.selected, found.score) == (expected.selected, pytest.approx(expected.score))


def test_an_unknown_penalty():
    with pytest.raises(gj.InputError, match="penalty"):
        gj.CCMSC("hq")
