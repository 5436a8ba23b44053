"""The data sets that come with gmmjax."""

from importlib import resources

import pandas as pd

from gmmjax.choices.validation import one_of

DATA_SETS = ("card", "mroz", "bwght", "wagepan")


def load_data(name: str) -> pd.DataFrame:
    """Load a bundled data set. ``NOTICE.md``, beside the files, has their credit and licence.

    Parameters
    ----------
    name
        ``"card"``: wages, schooling and college proximity of 3,010 men (Card 1995).
        ``"mroz"``: work and wages of 753 married women, 428 of whom have a wage (Mroz 1987).
        ``"bwght"``: birth weights and smoking for 1,388 births (Mullahy 1997).
        ``"wagepan"``: wages and union membership of 545 young men, 1980 to 1987 (Vella and Verbeek 1998).

    Examples
    --------
    >>> load_data("card").shape
    (3010, 29)
    """
    one_of("data set", name, DATA_SETS)
    with (resources.files("gmmjax.data") / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
