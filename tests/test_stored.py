"""What users stored with any release opens whole."""

import copy
import pickle
import subprocess
import sys

import pandas as pd
import pytest
import store_fixtures
import torch
from support import close

import torchriemann as tr


@pytest.mark.parametrize("path", sorted(store_fixtures.FOLDER.glob("*.pt")), ids=lambda path: path.stem)
def test_parameters_modules_and_optimizers(path):
    stored = torch.load(path)
    for x, gradient in stored["gradients"]:
        # Beside the size of its input: one of these gradients is nothing but rounding.
        torch.testing.assert_close(x.manifold.egrad2rgrad(x, x.cos()), gradient, rtol=1e-8, atol=1e-12)
    for S, matrix in stored["sketches"]:
        close(S.to_dense(), matrix, 1e-5)
    for kind, state in stored.get("sketch states", []):
        getattr(tr.sketch, kind)(3, 8).load_state_dict(state)
        with pytest.raises(RuntimeError, match="size is 3 in the state dict"):
            getattr(tr.sketch, kind)(4, 8).load_state_dict(state)
    (state, output, given), model = stored["model"], store_fixtures.model()
    model.load_state_dict(state)
    close(model(given), output)
    for key in ("optimizers", "rescaled optimizers", "complex optimizers", "resting sketch"):
        scale = store_fixtures.HUGE if key == "rescaled optimizers" else 1.0
        for name, (x, state, after) in stored.get(key, {}).items():
            optimizer = getattr(tr.optim, name)([x], **store_fixtures.OPTIMIZERS[name])
            optimizer.load_state_dict(state)
            store_fixtures.step(optimizer, x, scale)
            close(x, after, 1e-5)
    for x, manifold in stored.get("random points", []):
        assert type(x.clone().manifold).__name__ == manifold


@pytest.mark.parametrize("path", sorted(store_fixtures.FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_estimators(path):
    X, y, fitted = pickle.loads(path.read_bytes())
    for estimator, scores in fitted:
        close(estimator.transform(X), scores)
    lda = fitted[1][0]
    close(X @ lda.coef_.T + lda.intercept_, lda.decision_function(X))
    close(lda.explained_variance_ratio_, lda.eigenvalues_ / lda.eigenvalues_.sum())
    assert lda.get_params()["shrinkage"] is None
    running, scores = fitted[2]
    close(running.partial_fit(X, y).transform(X), scores)  # the same rows again change nothing
    for estimator, scores in fitted:
        close(estimator.fit(X, X**3 if isinstance(estimator, tr.CCA) else y).transform(X), scores, 1e-8)


@pytest.mark.parametrize(
    "path", sorted(store_fixtures.FOLDER.glob("*.constrained")), ids=lambda path: path.stem
)
def test_constrained_models_and_their_optimizers(path):
    whole, states, after, layers = pickle.loads(path.read_bytes())
    optimizers = store_fixtures.optimizers_for(network := store_fixtures.constrained_model())
    for part, state in zip((network, *optimizers), copy.deepcopy(states), strict=True):
        part.load_state_dict(state)
    for pair in (whole, (network, optimizers)):
        close(store_fixtures.train(*pair), after)
    assert list(tr.check_model(layers).figures) == ["0.point", "1.point", "2.point"]


@pytest.mark.parametrize("path", sorted(store_fixtures.FOLDER.glob("*.results")), ids=lambda path: path.stem)
def test_results(path):
    for status, result in pickle.loads(path.read_bytes()).items():
        assert result.status is tr.optim.Status[status] and result.message
        close(result.x.square() @ torch.arange(4.0).double(), torch.tensor(result.value, dtype=torch.float64))


@pytest.mark.parametrize("path", sorted(store_fixtures.FOLDER.glob("*.batch")), ids=lambda path: path.stem)
def test_results_of_batches(path):
    result = pickle.loads(path.read_bytes())
    assert result.converged.tolist() == [True, False, True] and "NaN" in result.message[1]
    close(result.value[::2], [1, 2])
    close(result.x[::2, 0].abs(), [1, 1])


@pytest.mark.parametrize("path", sorted(store_fixtures.FOLDER.glob("*.tables")), ids=lambda path: path.stem)
def test_estimators_of_tables(path):
    stored = pickle.loads(path.read_bytes())
    X, Y, y = (pd.DataFrame(part, dtype="f4") if isinstance(part, dict) else part for part in stored["data"])
    for method in (stored["named"].score, stored["named"].partial_fit):
        with pytest.raises(ValueError, match="feature names of Y"):
            method(X, Y.iloc[:, ::-1])
    with pytest.raises(ValueError, match="not in classes"):
        stored["waiting"].partial_fit(X, y + 1)
    close(stored["waiting"].partial_fit(X[y == 2], y[y == 2]).scalings_, tr.LDA().fit(X, y).scalings_, 1e-6)
    far, probabilities = stored["far"]
    close(far.predict_proba(X.assign(e=(y == 0).astype("f4"))), probabilities, 1e-6)
    pga, matrices, scores = stored["floored"]
    close(pga.transform(matrices), scores, 1e-4)
    if "derived" in stored:
        weights, calls = stored["derived"]
        for *call, result in calls:
            close(store_fixtures.result_of(*call), result, 1e-8)
        X, Y, weighted = X.to_numpy("f8"), Y.to_numpy("f8"), calls[1][0]
        close(weighted.partial_fit(X, Y).x_weights_, tr.CCA(None).fit(X, Y, weights + 1).x_weights_, 1e-8)


# Where format 1 defined each public or stored name that has moved since. Files name them by these paths.
FORMER_PLACES = {
    "linalg.gram_operator": ["GramOperator", "PassOperator"],
    "linalg.running": ["Running", "unreadable"],
    "linalg.views": ["View"],
    "optim.adam": ["RiemannianAdam"],
    "optim.conjugate_gradient": ["ConjugateGradient"],
    "optim.cubic_newton": ["CubicNewton"],
    "optim.driver": ["minimize"],
    "optim.gradient_descent": ["GradientDescent"],
    "optim.lbfgs": ["LBFGS"],
    "optim.nystrom_cubic": ["NystromCubicNewton"],
    "optim.nystrom_sgd": ["NystromSGD"],
    "optim.sgd": ["RiemannianSGD"],
    "optim.subspace_descent": ["SubspaceDescent"],
    "optim.trust_region": ["TrustRegion"],
    "sketch.preconditioners": ["preconditioner"],
}


@pytest.mark.slow
def test_former_paths_unpickle_in_a_fresh_process():
    code = f"""
import pickle
for module, names in {FORMER_PLACES}.items():
    for name in names:
        found = pickle.loads(f"ctorchriemann.{{module}}\\n{{name}}\\n.".encode())
        assert found.__name__ == name and pickle.loads(pickle.dumps(found)) is found
"""
    subprocess.run([sys.executable, "-c", code], check=True)
