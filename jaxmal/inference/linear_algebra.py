"""Inverses of information matrices, which may be singular and span many orders of magnitude."""

import numpy as np
from jaxtyping import Float
from scipy import linalg

Square = Float[np.ndarray, "n n"]
#: On the scale of correlations, the least information that a direction is taken to have.
_LEAST = 1e-12


def inverse(information: Square) -> Square:
    """Invert `information`. A direction with no information gets a vast variance, and not none."""
    if not information.size:
        return information
    size = np.sqrt(np.maximum(information.diagonal(), 1e-30))
    outer = np.outer(size, size)
    root, fault = linalg.lapack.dpotrf(information / outer, lower=True, clean=True)
    if not fault and root.diagonal().min() ** 2 > _LEAST:
        whitening = linalg.lapack.dtrtri(root, lower=True)[0]
        return whitening.T @ whitening / outer
    values, vectors = np.linalg.eigh(information / outer)
    return (vectors / np.maximum(values, _LEAST)) @ vectors.T / outer
