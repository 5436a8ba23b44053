"""A user's script, which a test can edit between two calls."""

PREAMBLE = """
import dataclasses, functools, types, typing
import jax, jax.numpy as jnp, numpy as np
import gmmjax as gj
"""


def script(source):
    """The variables of the source, run as a notebook's cell. ``edit`` runs a further cell."""
    namespace = {"__name__": "__main__"}
    exec(PREAMBLE + source, namespace)
    return namespace


def edit(namespace, source):
    exec(source, namespace)
