"""Signs that a column of labels splits one group in two, or merges two into one."""

import unicodedata

import numpy as np
import pandas as pd

from gmmjax.errors import counted
from gmmjax.models.inputs.columns import LARGEST_EXACT
from gmmjax.models.inputs.precision import LARGEST_EXACT_SINGLE


def label_notes(labels: pd.Series) -> tuple[str, ...]:
    """Notes on the labels of clusters, effects or dummies. The groups stay as the user gave them."""
    if labels.dtype.kind in "iubmM":
        return ()
    distinct = pd.Index(labels.dropna().unique().tolist())
    if distinct.dtype.kind == "f":
        return _rounded(labels.name, distinct.to_numpy())
    return _near_duplicates(labels.name, distinct.tolist()) if distinct.dtype.kind == "O" else ()


def _near_duplicates(name: object, distinct: list[object]) -> tuple[str, ...]:
    first: dict[str, object] = {}
    pairs = []
    for label in distinct:
        plain = "".join(unicodedata.normalize("NFKC", str(label)).replace("\u200b", "").casefold().split())
        if first.setdefault(plain, label) is not label:
            pairs.append(f"{first[plain]!r} and {label!r}")
    if not pairs:
        return ()
    others = f" (and {counted(len(pairs) - 1, 'more pair')})" if pairs[1:] else ""
    return (
        f"In {name!r}, the labels {pairs[0]}{others} differ only in case, spaces or type, and count as "
        "different groups. If they are one group, spell them alike.",
    )


def _rounded(name: object, distinct: np.ndarray) -> tuple[str, ...]:
    largest = np.abs(distinct).max(initial=0)
    with np.errstate(over="ignore"):
        is_single = (distinct.astype(np.float32) == distinct).all()
    if largest < (LARGEST_EXACT_SINGLE if is_single else LARGEST_EXACT):
        return ()
    return (
        f"{name!r} holds labels as large as {largest:.3g} in floating point, which may have rounded "
        "different labels to one. Store them as integers or text from the start.",
    )
