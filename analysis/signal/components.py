"""Principal components: of the leads (step 2 of the AF paper), and of stacks of P windows."""

import numpy as np

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.kernels import kernel

# A component with a smaller share of the first one's variance is rounding error of the others.
NEGLIGIBLE_VARIANCE = 1e-5


def principal_components(samples: Floats, limit: int) -> Floats:
    """Weights (component, lead) of up to `limit` components of `samples` (lead, time).

    The paper leaves their sign open. Here a component's larger lobe, its QRS, points up.
    """
    centred = samples - samples.mean(axis=1, keepdims=True)
    variances, vectors = np.linalg.eigh((centred @ centred.T).astype(np.float64))
    count = min(limit, int((variances > NEGLIGIBLE_VARIANCE * variances[-1]).sum()))
    weights = vectors[:, ::-1][:, :count].T
    scores = weights @ centred
    weights[(scores * scores * scores).sum(axis=1) < 0] *= -1
    return weights


@kernel(fastmath={"reassoc", "contract"}, error_model="numpy")
def leading_planes(scatter: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """For each scatter matrix, two unit vectors that span its first two principal components,
    and the share of the variance in that plane (NaN if there is no variance).

    Orthogonal iteration, until the share gains less than `tolerance`. For these small matrices
    it takes a fraction of the time of a full decomposition.
    """
    count, size = scatter.shape[:2]
    planes = np.zeros((count, 2, size))
    shares = np.full(count, np.nan)
    product = np.zeros((2, size))
    for index in range(count):
        matrix, plane = scatter[index], planes[index]
        total = 0.0
        for i in range(size):
            total += matrix[i, i]
            # An irregular start is at right angles to no component that real data has.
            product[0, i] = 0.5 + (0.7548776662 * (i + 1) ** 2) % 1
            product[1, i] = -0.5 + (0.5698402910 * (i + 1) ** 2) % 1
        if not 0 < total < np.inf:
            continue
        share = -1.0
        for _ in range(500):
            _orthonormalise(product, plane)
            explained = 0.0
            for i in range(size):
                first = second = 0.0
                for j in range(size):
                    first += matrix[i, j] * plane[0, j]
                    second += matrix[i, j] * plane[1, j]
                product[0, i], product[1, i] = first, second
                explained += first * plane[0, i] + second * plane[1, i]
            gain, share = explained / total - share, explained / total
            if gain < tolerance:
                break
        shares[index] = min(share, 1.0)
    return planes, shares


@kernel(fastmath={"reassoc", "contract"}, error_model="numpy")
def _orthonormalise(pair: Floats, out: Floats) -> None:
    """Gram-Schmidt. A second vector that lies along the first becomes zero."""
    first = overlap = second = 0.0
    for i in range(pair.shape[1]):
        first += pair[0, i] * pair[0, i]
        overlap += pair[0, i] * pair[1, i]
        second += pair[1, i] * pair[1, i]
    along = overlap / first
    remainder = second - along * overlap
    first_scale = 1 / np.sqrt(first)
    second_scale = 1 / np.sqrt(remainder) if remainder > 1e-10 * second else 0.0
    for i in range(pair.shape[1]):
        out[0, i] = pair[0, i] * first_scale
        out[1, i] = (pair[1, i] - along * pair[0, i]) * second_scale
