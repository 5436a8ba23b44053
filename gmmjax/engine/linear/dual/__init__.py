"""A linear model whose left-out candidates are controls, as a choice among dual instruments.

The dual instruments are Z (Z'Z)^-1. Each is orthogonal to every instrument but its own, so a set's duals span
what is left of its instruments given the others, and its estimate under any weight is the ordinary one on
them. Only the residual changes. It is the reduced form's residual, which is the same for every set, plus
whatever the instruments still explain once the direct effects are taken out.
"""
