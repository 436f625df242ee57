"""Costs with constant sparse matrices: the dense derivatives, with no sorting after the first point."""

import numpy as np
import pytest
import scipy.sparse
import torch
from support import close, randn
from torch.utils.checkpoint import checkpoint

import torchriemann as tr
from torchriemann.tangent.functions import FunctionObjective

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS. tensor support is in beta")
PRODUCTS = {
    "left": lambda A, x: A @ x,
    "right": lambda A, x: x.T @ A.t(),
    "vector": lambda A, x: A @ x[:, 0],
    "sparse.mm": lambda A, x: torch.sparse.mm(A, x) if A.layout != torch.strided else A @ x,
    "twice": lambda A, x: A.t() @ (A @ x).tanh(),
}


def matrix():
    return randn(9, 6) * (torch.rand(9, 6) < 0.4)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
@pytest.mark.parametrize("name", PRODUCTS)
def test_hessians_are_the_dense_ones(name, layout):
    dense, x, u = matrix(), randn(6, 2), randn(3, 6, 2)
    found, expected = (
        tr.tangent.hessian(lambda x, A=A: PRODUCTS[name](A, x).cosh().sum(), x)
        for A in (dense.to_sparse(layout=layout), dense)
    )
    close(found(u[0]), expected(u[0]))
    close(found(u), expected(u))


@pytest.mark.skipif(
    not hasattr(torch._C._autograd.SavedTensor, "unpack_hook"), reason="this torch hides a graph's hooks"
)
@pytest.mark.parametrize("name", ["left", "vector"])
def test_later_derivatives_sort_nothing(name):
    A, x = matrix().to_sparse_csr(), randn(6, 2)
    objective = FunctionObjective(lambda x: PRODUCTS[name](A, x).cosh().sum(), x)
    objective.start(second_order=True)
    with torch.profiler.profile() as profile:
        objective.evaluate([2 * x], second_order=True).hessian(x.flatten())
    assert not [event.name for event in profile.events() if "sort" in event.name or "to_sparse" in event.name]


def test_duplicate_and_unsorted_entries():
    A = torch.sparse_coo_tensor([[2, 0, 2, 1], [1, 1, 1, 0]], randn(4), (3, 2), check_invariants=True)
    x = randn(2, 2)
    close(tr.tangent.hessian(lambda x: (A @ x).square().sum(), x)(x), 2 * A.to_dense().T @ A.to_dense() @ x)


@pytest.mark.parametrize("through", ["numpy", "torch"])
def test_a_matrix_that_changes_between_calls(through):
    own = scipy.sparse.csr_array(matrix().numpy())
    parts = map(torch.from_numpy, (own.indptr, own.indices, own.data))
    A, x = torch.sparse_csr_tensor(*parts, own.shape, check_invariants=True), randn(6)
    objective = FunctionObjective(lambda x: (A @ x).sum(), x)
    objective.start(second_order=False)
    np.negative(own.data, out=own.data) if through == "numpy" else A.mul_(-3)
    close(objective.evaluate([x]).egrad, A.to_dense().sum(0))


def test_a_checkpoint_and_a_matrix_that_is_itself_a_variable():
    dense, x = matrix(), randn(6, 2)
    A, b = dense.to_sparse(), dense @ x
    result = tr.minimize(
        lambda x: checkpoint(lambda x: (A @ x - b).square().sum(), x, use_reentrant=False), 0 * x
    )
    close(dense @ result.x, b, 1e-7)

    def cost(values):
        return (
            torch.sparse.mm(torch.sparse_coo_tensor(A.indices(), values, A.shape, check_invariants=True), x)
        ).sum()

    assert tr.check_gradient(cost, A.values()).passed


def test_a_constant_whose_own_graph_is_spent():
    weight = randn(3, 3).requires_grad_()
    target = randn(2, 3) @ weight
    target.sum().backward()
    close(tr.minimize(lambda x: (x - target).square().sum(), randn(2, 3)).x, target, 1e-8)
