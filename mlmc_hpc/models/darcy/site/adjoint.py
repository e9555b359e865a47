"""The adjoint of a site's flow, for both elements. Arrays end in the axes (batch, k).

The residuals r = loads − k S p add up to a constant at each unknown. So with A λ = ∂Q/∂p, whatever
changes r at fixed heads changes Q by (∂Q/∂r + λ) · dr.
"""

import math

import numpy as np
import scipy.sparse

from mlmc_hpc.models.darcy.site.flow import Flow
from mlmc_hpc.models.darcy.site.sums import Array
from mlmc_hpc.solvers import Inverse


def adjoint(
    flow: Flow, inverse: Inverse, of: Array, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From slopes in one array of the flow to gradients in ln k, and in the loads. Collective."""
    elements, rows = flow.elements, slopes.shape[-2:]
    by_log, by_load = np.zeros((len(flow.loads), *rows)), np.zeros((*flow.loads.shape, rows[1]))
    conductivity = flow.conductivity[:, None, :, None]
    match of:
        case "log_conductivity":
            return slopes, by_load
        case "heads":
            by_head = slopes
        case "residuals":
            by_load += slopes
            by_head = _transposed(elements.stiffness, -conductivity * slopes)
        case "flux":
            by_log += np.einsum("cab,cabk->cbk", flow.flux, slopes)
            by_head = _transposed(elements.gradient, -conductivity * slopes)
    dual = inverse(by_head[: elements.keys.size].transpose(1, 2, 0)).transpose(2, 0, 1)
    by_load += _transposed(elements.assembly, dual).reshape(by_load.shape)
    by_log += np.einsum("cpb,cpbk->cbk", flow.residuals - flow.loads, by_load)
    return by_log, by_load


def _transposed(matrix: scipy.sparse.csr_array, values: np.ndarray) -> np.ndarray:
    rows = values.shape[-2:]
    return (matrix.T @ values.reshape(-1, math.prod(rows))).reshape(-1, *rows)
