"""The price of one more moment, which the validity and relevance criteria share."""

from gmmjax.engine.arrays import Array, Numeric, namespace

PENALTIES = ("bic", "aic", "hqic")
#: Any constant above 2 makes the Hannan-Quinn rule consistent.
HQIC_CONSTANT = 2.01


def kappa(penalty: str, n: Numeric, hqic_constant: float = HQIC_CONSTANT) -> Array | float:
    """ln n, 2, or Q ln ln n."""
    if penalty == "aic":
        return 2.0
    xp = namespace(n)
    return xp.log(n) if penalty == "bic" else hqic_constant * xp.log(xp.log(n))
