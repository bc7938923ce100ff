"""Train the net on one rank of a process group, through each method's public interface."""

import time

import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import post_localSGD_hook as post_local
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.optim import SGD, Optimizer

import torchprox
from benchmarks.communication.methods import DDP, PostLocal, Setting
from benchmarks.communication.processes import collectives_so_far
from benchmarks.communication.results import Record
from benchmarks.communication.task import Task
from recipes.schedule import rate_factor


def train(task: Task, setting: Setting, seed: int) -> tuple[Tensor, Record]:
    """Return the final weights, and what training cost this rank."""
    images, labels = task.data()
    merge = setting.merge(task) if isinstance(setting, DDP) else 1
    batches = task.batches(seed, merge)[:, dist.get_rank()]
    model, optimizer = _prepare(task, setting, seed)

    dist.barrier()
    collectives, wall, compute = collectives_so_far(), time.perf_counter(), time.thread_time()
    for step, batch in enumerate(batches):
        # torch's schedulers do not accept its post-local optimizer.
        optimizer.param_groups[0]["lr"] = setting.lr * rate_factor(step, len(batches))
        optimizer.zero_grad()
        F.cross_entropy(model(images[batch]), labels[batch]).backward()
        optimizer.step()
    if isinstance(optimizer, torchprox.Scaffnew) and not optimizer.last_step.prox_applied:
        optimizer.apply_prox()
    wall, compute = time.perf_counter() - wall, time.thread_time() - compute

    weights = nn.utils.parameters_to_vector(model.parameters()).detach()
    if isinstance(optimizer, torchprox.Scaffnew):
        sent = optimizer.last_step.bytes_sent
    elif isinstance(setting, PostLocal):
        ddp_steps, averages = setting.plan(task)
        sent = (ddp_steps + len(averages)) * weights.nbytes
    else:
        sent = len(batches) * weights.nbytes
    return weights, {
        "collectives": collectives_so_far() - collectives,
        "bytes": sent,
        "wall_seconds": round(wall, 3),
        "compute_seconds": round(compute, 3),
    }


def _prepare(task: Task, setting: Setting, seed: int) -> tuple[nn.Module, Optimizer]:
    net = task.model(seed)
    if isinstance(setting, DDP):
        sgd = SGD(net.parameters(), setting.lr, setting.momentum, nesterov=setting.nesterov)
        return DistributedDataParallel(net), sgd
    if isinstance(setting, PostLocal):
        ddp_steps, averages = setting.plan(task)
        state = post_local.PostLocalSGDState(
            None, None, ddp_steps, post_local_gradient_allreduce=False
        )
        model = DistributedDataParallel(net)
        model.register_comm_hook(state, post_local.post_localSGD_hook)
        averager = PeriodicModelAverager(averages.step, warmup_steps=averages.start)
        sgd = SGD(net.parameters(), setting.lr, setting.momentum)
        return model, PostLocalSGDOptimizer(sgd, averager)
    options = setting.options()
    return net, torchprox.Scaffnew(net.parameters(), p=1 / task.period, seed=seed, **options)
