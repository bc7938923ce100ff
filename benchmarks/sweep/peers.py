"""The optimizers of other packages, set up as their authors advise."""

from collections.abc import Callable
from typing import Any

import torch
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.muon import quickest_muon
from benchmarks.sweep.tasks import Task
from recipes.schedule import WARM_UP

OUR_BETAS = (0.9, 0.98)


def trainable(model: nn.Module) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def adamw(model: nn.Module, lr: float, task: Task, **options: Any) -> Optimizer:
    return torch.optim.AdamW(trainable(model), lr, weight_decay=0, fused=True, **options)


def usual_adamw(model: nn.Module, lr: float, task: Task) -> Optimizer:
    assert task.usual_rate is not None
    return adamw(model, lr * task.usual_rate, task)


def standstill(model: nn.Module, lr: float, task: Task) -> Optimizer:
    return torch.optim.SGD(trainable(model), 0.0)


def nesterov_adamw(model: nn.Module, lr: float, task: Task) -> Optimizer:
    # So large a decay switches off NAdam's own schedule of the momentum.
    return torch.optim.NAdam(trainable(model), lr, OUR_BETAS, momentum_decay=1e4, foreach=True)


def soap(model: nn.Module, lr: float, task: Task, **options: Any) -> Optimizer:
    from pytorch_optimizer import SOAP  # which takes seconds

    return SOAP(trainable(model), lr, weight_decay=0, **options)


def schedule_free(model: nn.Module, lr: float, task: Task) -> Optimizer:
    return AdamWScheduleFree(trainable(model), lr, warmup_steps=int(WARM_UP * task.evaluations))


def prodigy(model: nn.Module, lr: float, task: Task) -> Optimizer:
    # Its documentation asks for the safeguard whenever there is a warm-up.
    return Prodigy(trainable(model), lr, safeguard_warmup=True)


class MuonWithAdamW(Optimizer):
    """torch's Muon for the hidden matrices, and AdamW for tables, the head and vectors.

    Muon's steps are scaled to AdamW's size, and AdamW's rate is ``rest`` times Muon's.
    """

    def __init__(self, model: nn.Module, lr: float, task: Task, rest: float = 1.0) -> None:
        super().__init__(parameters := trainable(model), {"lr": lr})
        tables = (m for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
        *matrices, _head = (parameter for parameter in parameters if parameter.ndim > 1)
        # A vision transformer's class token and position table have a first axis of one.
        excluded = {table.weight for table in tables} | {p for p in matrices if len(p) == 1}
        # Muon takes two axes only, so it gets each convolution's weight as a view.
        self.views = {p: p.detach().flatten(1) for p in matrices if p not in excluded}
        others = [parameter for parameter in parameters if parameter not in self.views]
        self.parts: list[tuple[Optimizer, float]] = [
            (torch.optim.AdamW(others, betas=OUR_BETAS, weight_decay=0, fused=True), rest)
        ]
        if views := list(self.views.values()):
            muon = quickest_muon(views, lr, weight_decay=0, adjust_lr_fn="match_rms_adamw")
            self.parts.append((muon, 1.0))

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        loss = closure()
        for parameter, view in self.views.items():
            view.grad = None if parameter.grad is None else parameter.grad.flatten(1)
        for optimizer, factor in self.parts:
            optimizer.param_groups[0]["lr"] = factor * self.param_groups[0]["lr"]
            optimizer.step()
        return loss


class LBFGS(torch.optim.LBFGS):
    """One solve for the whole budget.

    torch discards each curvature pair with ⟨y, s⟩ below 1e-10, so the loss may be magnified.
    """

    def __init__(self, model: nn.Module, lr: float, task: Task, magnify: float = 1.0) -> None:
        super().__init__(
            model.parameters(),
            lr,
            max_iter=task.evaluations,
            max_eval=task.evaluations - 1,  # Its line search can overrun by one.
            tolerance_grad=0,
            tolerance_change=0,
            history_size=100,
            line_search_fn="strong_wolfe",
        )
        self.magnify = magnify

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        def magnified() -> Tensor:
            loss = closure()
            for parameter in self.param_groups[0]["params"]:
                parameter.grad *= self.magnify
            return loss * self.magnify

        return super().step(magnified) / self.magnify
