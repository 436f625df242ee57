import functools

import pytest
import scipy.linalg
import torch
from support import close, randn, spd

from torchriemann import linalg
from torchriemann.linalg.functions import floor_eigenvalues

FUNCTIONS = {
    "log": (linalg.logm, scipy.linalg.logm),
    "exp": (linalg.expm, scipy.linalg.expm),
    "sqrt": (linalg.sqrtm, scipy.linalg.sqrtm),
    **{
        p: (functools.partial(linalg.powm, p=p), functools.partial(scipy.linalg.fractional_matrix_power, t=p))
        for p in (-0.5, 1.7, 3)
    },
}


def with_eigenvalues(values):
    basis = torch.linalg.qr(randn(len(values), len(values))).Q
    return basis * torch.tensor(values, dtype=torch.float64) @ basis.T


@pytest.mark.filterwarnings("ignore:logm result")
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("values", [[2, 2, 2], [0.5, 2, 2], [2, 2 + 1e-9, 2 + 2e-5], [0.2, 1, 3]])
def test_values_and_two_derivatives(name, values):
    """A function of a block triangular matrix holds the derivatives in its corners."""
    (ours, theirs), A, E = FUNCTIONS[name], with_eigenvalues(values), spd(3) / 5 - torch.eye(3)
    blocks = theirs(
        torch.kron(torch.eye(3), A.contiguous()) + torch.kron(torch.ones(2).diag(1), E.contiguous())
    ).real
    close(ours(A), blocks[:3, :3])
    close(ours(A.float()), blocks[:3, :3], 1e-5)

    def cost(A):
        return (ours(A) * E).sum()

    close(torch.func.grad(cost)(A), blocks[:3, 3:6], 1e-9)
    close(torch.autograd.functional.vhp(cost, A, E)[1], 2 * blocks[:3, 6:], 1e-7)
    close(torch.func.jvp(torch.func.grad(cost), (A,), (E,))[1], 2 * blocks[:3, 6:], 1e-7)


def test_flooring_and_batches():
    A = torch.stack([with_eigenvalues([-1, 0.1, 0.1, 2, 2]), spd(5)]).requires_grad_()
    close(torch.linalg.eigvalsh(floor_eigenvalues(A, 0.5))[0], [0.5, 0.5, 0.5, 2, 2])
    assert torch.autograd.gradgradcheck(lambda A: floor_eigenvalues(A, 0.5), [A])
    close(torch.vmap(linalg.expm)(A), torch.matrix_exp(A))


def test_errors():
    batch = torch.stack([torch.eye(2), -torch.eye(2)])
    for message, call in {
        "logm needs positive definite input, but the matrix at index 1": lambda: linalg.logm(batch),
        "semidefinite": lambda: linalg.sqrtm(batch),
        "finite": lambda: linalg.expm(batch / 0),
        "square": lambda: linalg.expm(torch.ones(2, 3)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    close(linalg.sqrtm(torch.ones(4, 4).double()), torch.ones(4, 4) / 2, 1e-7)
    value = linalg.logm(A := spd(2).requires_grad_())
    with pytest.raises(NotImplementedError, match="first and second"):
        for _ in range(3):
            (value,) = torch.autograd.grad(value.sum(), A, create_graph=True)
