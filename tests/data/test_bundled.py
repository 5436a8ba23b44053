import pytest

import gmmjax as gj


@pytest.mark.parametrize(
    ("name", "shape"), [("card", (3010, 29)), ("mroz", (753, 22)), ("bwght", (1388, 10))]
)
def test_each_data_set_is_whole_and_numeric(name, shape):
    assert gj.load_data(name).select_dtypes("number").shape == shape


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(gj.InputError, match="Did you mean 'card'"):
        gj.load_data("Card")
