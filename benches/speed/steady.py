"""SciPy's conjugate gradients with Jacobi, for a symmetric stencil on a box. `steady.rs` gives the protocol.

Arguments: the file, and the relative residual.
"""

import sys
import time

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

numbers = np.fromfile(sys.argv[1])
sides = numbers[:3].astype(int)
diagonal, *links, rhs, solution = numbers[3:].reshape(6, -1)
strides = [stride for stride, side in zip([1, sides[0], sides[0] * sides[1]], sides) if side > 1]
lower = sparse.diags([own[stride:] for own, stride in zip(links, strides)], [-stride for stride in strides], format="csr")
# Only the unknowns of the body take part.
inside = np.flatnonzero(np.asarray(abs(lower + lower.T).sum(axis=1)).ravel())
matrix = (lower + lower.T + sparse.diags(diagonal)).tocsr()[inside][:, inside]
matrix.eliminate_zeros()

began, iterations = time.perf_counter(), []
inverse = 1 / matrix.diagonal()
jacobi = LinearOperator(matrix.shape, lambda residual: inverse * residual, dtype=float)
solution[inside], _ = cg(
    matrix, rhs[inside], solution[inside], rtol=float(sys.argv[2]), M=jacobi, callback=lambda _: iterations.append(0)
)
sys.stdout.buffer.write(np.append(solution, [len(iterations), time.perf_counter() - began]).tobytes())
