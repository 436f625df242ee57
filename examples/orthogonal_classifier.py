"""A digits classifier with an orthogonal layer, in an ordinary training loop."""

import torch
from sklearn.datasets import load_digits

import torchriemann as tr


def main(epochs=30):
    torch.manual_seed(0)
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X = X.float() / 16
    model = torch.nn.Sequential(tr.nn.OrthogonalLinear(64, 48), torch.nn.ReLU(), torch.nn.Linear(48, 10))
    optimizer = tr.optim.RiemannianAdam(
        [{"params": [model[0].point], "lr": 0.1}, {"params": [model[0].bias, *model[2].parameters()]}],
        lr=0.02,
    )
    for _ in range(epochs):
        for batch in torch.randperm(1400).split(100):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(X[batch]), y[batch]).backward()
            optimizer.step()
    accuracy = float((model(X[1400:]).argmax(1) == y[1400:]).float().mean())
    weight = model[0].weight.detach()
    drift = (weight @ weight.T - torch.eye(48)).abs().max()
    print(f"held-out accuracy {accuracy:.3f}; |W W' - I| = {drift:.1e}")
    return accuracy


if __name__ == "__main__":
    main()
