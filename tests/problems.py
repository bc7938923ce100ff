"""Small problems with known answers, in float64."""

import torch

F64 = torch.float64


def parameter(values, dtype=F64):
    return torch.as_tensor(values, dtype=dtype).clone().requires_grad_()


def closure_of(loss_fn):
    """A closure as users write one, except that it leaves zero_grad to the optimizer."""

    def closure():
        loss = loss_fn()
        loss.backward()
        return loss

    return closure


def flat(params):
    return torch.cat([param.detach().flatten() for param in params])


class Quadratics:
    """f_i(x) = xᵀA_i x/2 − b_i·x, with eigenvalues in [low, high]."""

    def __init__(self, n=5, d=6, low=0.5, high=4.0, seed=0):
        generator = torch.Generator().manual_seed(seed)
        basis = torch.linalg.qr(torch.randn(n, d, d, dtype=F64, generator=generator)).Q
        spectrum = low + (high - low) * torch.rand(n, 1, d, dtype=F64, generator=generator)
        self.A = (basis * spectrum) @ basis.mT
        self.b = torch.randn(n, d, dtype=F64, generator=generator)
        self.start = torch.randn(d, dtype=F64, generator=generator)
        self.order = torch.randint(n, (5000,), generator=generator).tolist()
        self.n, self.d = n, d
        self.optimum = torch.linalg.solve(self.A.mean(0), self.b.mean(0))

    def terms(self, i):
        return (self.A.mean(0), self.b.mean(0)) if i is None else (self.A[i], self.b[i])

    def loss(self, x, i=None):
        A, b = self.terms(i)
        return x @ A @ x / 2 - b @ x

    def gradient(self, x, i=None):
        A, b = self.terms(i)
        return A @ x - b

    def prox(self, center, lr, i=None, decay=0.0):
        """`lr` and `decay` are numbers, or one for each coordinate."""
        A, b = self.terms(i)
        diagonal = torch.ones(self.d, dtype=F64) * (1 / lr + decay)
        return torch.linalg.solve(A + diagonal.diag(), b + center / lr)

    def closure(self, params, i=None):
        params = [params] if isinstance(params, torch.Tensor) else params
        return closure_of(lambda: self.loss(torch.cat(params), i))


class Logistic:
    """Regularised logistic regression, in batches."""

    def __init__(self, batches=8, size=16, d=10, decay=0.1):
        generator = torch.Generator().manual_seed(0)
        self.features = torch.randn(batches, size, d, dtype=F64, generator=generator)
        noise = torch.randn(batches, size, dtype=F64, generator=generator)
        self.labels = (self.features.sum(-1) + 2 * noise).sign()
        self.decay, self.n, self.d = decay, batches, d
        self.order = torch.randint(batches, (5000,), generator=generator).tolist()
        self.optimum = torch.zeros(d, dtype=F64)
        for _ in range(20):  # Newton's method
            hessian = torch.autograd.functional.hessian(self.loss, self.optimum)
            gradient = torch.autograd.functional.jacobian(self.loss, self.optimum)
            self.optimum = self.optimum - torch.linalg.solve(hessian, gradient)

    def loss(self, x, i=slice(None)):
        margins = self.labels[i] * (self.features[i] @ x)
        return torch.nn.functional.softplus(-margins).mean() + self.decay * x @ x / 2
