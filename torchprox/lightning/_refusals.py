"""Trainer settings that an optimizer cannot work with, refused before the first step."""

import inspect

from lightning.pytorch import LightningModule, Trainer

from torchprox._trainers.optimizers import class_names, skipping
from torchprox.lightning._averaging import refuse_what_averaging_undoes
from torchprox.lightning._checkpoints import trains_locally
from torchprox.lightning._precision import stock_scaler
from torchprox.optim.base import ProxOptimizer, runner_of

_UNSUPPORTED_STRATEGIES = {"FSDPStrategy", "DeepSpeedStrategy", "XLAStrategy", "XLAFSDPStrategy"}


def refuse_what_cannot_work(
    trainer: Trainer, module: LightningModule, optimizer: ProxOptimizer
) -> None:
    name, algorithm = type(optimizer).__name__, runner_of(optimizer).algorithm
    if _UNSUPPORTED_STRATEGIES & class_names(trainer.strategy):
        raise ValueError(
            f"{name} does not work with {type(trainer.strategy).__name__}. Use DDP, or FSDP2 "
            "through ModelParallelStrategy."
        )
    template, q = skipping(optimizer), optimizer.param_groups[0].get("q")
    may_rest = template and template.estimator.may_rest and q != 1 and module.automatic_optimization
    if stock_scaler(trainer) and (algorithm.reevaluates or trains_locally(trainer) or may_rest):
        raise ValueError(
            f"Lightning's 16-mixed plugin passes no closure and drops steps, which {name} cannot "
            "work with. Use precision='bf16-mixed', or leave precision out and pass "
            "Trainer(plugins=[torchprox.lightning.ProxMixedPrecision()])."
        )
    takes_iterator = "dataloader_iter" in inspect.signature(module.training_step).parameters
    if takes_iterator and algorithm.reevaluates and module.automatic_optimization:
        raise ValueError(
            f"{name} evaluates each batch several times, but training_step(dataloader_iter) takes "
            "a new one in every call. Use training_step(batch, batch_idx)."
        )
    refuse_what_averaging_undoes(trainer, optimizer.param_groups)
