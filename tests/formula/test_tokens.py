"""Every token of a formula takes effect, or is refused by name."""

import numpy as np
import pytest

import gmmjax as gj

CARD = gj.load_data("card")
build = gj.LinearIV.from_formula


def slope(formula, frame=CARD):
    return gj.fit(build(formula, frame), estimator="2sls").params["educ"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(lwage - log(IQ)) ~ black + [educ ~ nearc4]", 0.17132344),
        ("lwage ~ exper + reg661-reg668 + [educ ~ nearc4]", 0.22298549),
        ("lwage ~ exper + reg66* - reg669 + [educ ~ nearc4]", 0.22298549),
        ("lwage ~ exper + I((exper - 10)**2) + [educ ~ nearc4]", 0.25871555),
        ("lwage ~ 0 + [1 + educ ~ 1 + nearc4]", 0.18806263),
    ],
)
def test_known_values(formula, expected):
    assert slope(formula) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("black*south - black:south", "black south"),
        ("black + south - south", "black"),
        ("reg661 + reg662 + reg663-reg661", "reg662 reg663"),
        ("(reg661-reg663):black", "reg661:black reg662:black reg663:black"),
        ("(1 + black):exper", "exper black:exper"),
        ("C(black)/exper", "C(black)[T.1] C(black)[0]:exper C(black)[1]:exper"),
        ("black/exper", "black black:exper"),
        ("black:(black + exper)", "black black:exper"),
        ("+black + (south + (smsa))", "black south smsa"),
    ],
)
def test_operators_on_terms(terms, names):
    model = build(f"lwage ~ {terms} + [educ ~ nearc4]", CARD)
    assert model.param_names == ("Intercept", *names.split(), "educ")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("lwage - log(IQ) ~ black + [educ ~ nearc4]", r"I\(lwage - log\(IQ\)\)"),
        ("lwage - 1 ~ [educ ~ nearc4]", r"I\(lwage - 1\)"),
        ("-lwage ~ [educ ~ nearc4]", "removes no term"),
        ("lwage/IQ ~ [educ ~ nearc4]", r"I\(lwage / IQ\)"),
        ("lwage ~ [educ - black ~ nearc4]", "minus before 'black'"),
        ("lwage ~ [educ ~ nearc4 - nearc2]", r"I\(nearc4 - nearc2\)"),
        ("lwage ~ [educ ~ nearc2-nearc4]", "removes no term"),
        ("lwage ~ [educ ~ nearc4 - 1]", "does not remove the intercept"),
        ("lwage ~ [0 + educ ~ nearc4]", "does not remove the intercept"),
        ("lwage ~ 0 + [educ ~ 1 + nearc4]", "not both"),
        ("lwage ~ 0 + [1 + educ ~ nearc2 + nearc4]", "not both"),
        ("lwage ~ [educ ~ nearc4 ~ nearc2]", "out of place"),
        ("lwage ~ [educ ~ nearc4] | south", "absorb="),
        ("lwage ~ [educ ~ nearc4] # south", "no comments"),
    ],
)
def test_a_token_without_effect_is_refused(formula, message):
    with pytest.raises(gj.InputError, match=message):
        build(formula, CARD)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("(exper - 10)**2", r"I\(\(exper - 10\)\*\*2\)"),
        ("(exper + 1)^2", r"I\(\(exper \+ 1\)\*\*2\)"),
        ("(exper)**(2)", r"I\(\(exper\)\*\*\(2\)\)"),
        ("exper**0.5", "a power must be written"),
        ("`exper`^2", r"I\(exper\*\*2\)"),
        ("{exper}**2", r"I\(exper\*\*2\)"),
        ("exper*exper", "no square"),
        ("exper:black:exper", "no square"),
        ("(exper - 10)*(exper - 10)", "removes no term"),
        ("I(2^exper)", r"\*\* in place of"),
        ("I(exper^age)", r"a power with \*\*"),
        ("exper/age", r"I\(exper / age\)"),
        ("exper/100", r"I\(exper / 100\)"),
        ("2*exper", r"I\(2 \* exper\)"),
        ("5", "5 is not a term"),
        ("'black'", "backticks"),
        ("reg661 - reg668", "removes no term"),
        ("L2.exper", r"lag\(exper, 2\)"),
        ("i.age", r"C\(age\)"),
        ("np.log(exper, 10)", "takes 1 argument"),
        ("I(black == 1 & south)", "parentheses"),
        ("I(black and south)", "for and"),
        ("I(20 < age < 30)", "between"),
        ("I(exper * (age is None))", "on columns"),
        ("I(exper * (age == '30'))", "numbers with text"),
        ("lag(exper, 1.5)", "whole number"),
        ("lag(exper, 1, 2)", "for k periods"),
    ],
)
def test_arithmetic_that_would_vanish_is_refused(term, message):
    with pytest.raises(gj.InputError, match=message):
        build(f"lwage ~ exper + {term} + [educ ~ nearc4]", CARD)


def test_a_range_needs_the_order_of_the_data_to_agree_with_the_numbers():
    with pytest.raises(gj.InputError, match="'reg661-reg664' is unclear"):
        build(
            "lwage ~ reg661-reg664 + [educ ~ nearc4]",
            CARD[np.roll(CARD.columns.drop("reg662"), 1)].assign(reg662=1),
        )


@pytest.mark.parametrize(
    ("terms", "note"),
    [
        ("black + exper + educ:black", "regressor 'educ' is also inside 'educ:black'"),
        ("I(educ**2)", "regressor 'educ' is also inside 'I(educ ** 2)'"),
        ("C(lwage > 6)", "variable 'lwage' is also inside"),
        ("(age + black)**2", "gives interactions and no powers"),
        ("black + black", "names 'black' twice"),
        ("reg661-reg668", "Read reg661-reg668 as 8 columns"),
    ],
)
def test_what_may_not_be_meant_gets_a_note(terms, note):
    (found,) = build(f"lwage ~ {terms} + [educ ~ nearc4]", CARD).notes
    assert note in found


def test_an_endogenous_interaction_and_a_lagged_instrument_get_no_note():
    assert build("lwage ~ black + [educ + educ:black ~ nearc4 + nearc4:black]", CARD).notes == ()
    assert len(build("lwage ~ lag(lwage) + [educ ~ lag(educ)]", CARD).notes) == 1  # the row that is dropped
