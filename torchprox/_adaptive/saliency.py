"""What pruning needs to know of each single weight, which Adam's moments tell."""

from collections.abc import Collection, Container, Iterable

import torch

from torchprox._adaptive.rates import Betas, BetaSchedule, Rates
from torchprox._core import Group, State, Step, Vector, Zeros
from torchprox._kernels.adam import update_moments_


class Saliency:
    """From the moments of a metric that is Adam's."""

    keys = ("exp_avg", "exp_avg_sq", "step")

    def __init__(self, schedule: BetaSchedule) -> None:
        self.schedule = schedule

    def initial_state(self, zeros: Zeros) -> State:
        return {}

    def observe(self, step: Step, indices: Collection[int], gradient: Vector) -> None:
        """Take in this step's gradient of some tensors."""

    def read(
        self, step: Step, group: Group, indices: Iterable[int], moved: Container[int]
    ) -> tuple[Vector, Vector]:
        """These tensors' mean gradients and D, in new memory. ``moved`` have had this step too.

        What a young D has not seen yet counts as typical of its tensor, and a tensor that has seen
        nothing as typical of the others. Or a few batches would condemn all that they leave out.
        """
        all_means, squares, counts = map(step.state, self.keys)
        means, metric = [], []
        for i in indices:
            count = max(counts[i] + (i in moved), 1)
            beta1, beta2 = self._betas(step, group, count)
            unseen = beta2**count
            means.append(all_means[i] / (1 - beta1**count))
            metric.append((squares[i] + squares[i].mean() * (unseen / (1 - unseen))).sqrt_())
        sizes = torch.stack([D.mean().nan_to_num_().to(metric[0]) for D in metric])
        typical = sizes.sum() / sizes.count_nonzero().clamp_min(1)
        for D, fill in zip(metric, (sizes == 0) * typical + group["eps"], strict=True):
            D += fill.to(D)
        return means, metric

    def _betas(self, step: Step, group: Group, count: int) -> Betas:
        follows_radius = Rates(step.weights.groups, is_first=False).follows_radius
        return self.schedule.betas(group, follows_radius, step.number + 1)


class SeparateSaliency(Saliency):
    """From moments of its own, beside a metric that mixes the weights and sees no pruned ones."""

    keys = ("plain_exp_avg", "plain_exp_avg_sq", "plain_step")

    def initial_state(self, zeros: Zeros) -> State:
        return dict(zip(self.keys, (zeros(), zeros(), 0), strict=True))

    def observe(self, step: Step, indices: Collection[int], gradient: Vector) -> None:
        states, counter = [step.weights.states[i] for i in indices], self.keys[2]
        means, squares = step.edit(self.keys[0]), step.edit(self.keys[1])
        for i, state in zip(indices, states, strict=True):
            beta1, beta2 = self.schedule.growing(state[counter] + 1)
            update_moments_(means[i], squares[i], gradient[i], (1 - beta1, 1 - beta2))
        step.on_commit(lambda: [state.update({counter: state[counter] + 1}) for state in states])

    def _betas(self, step: Step, group: Group, count: int) -> Betas:
        return self.schedule.growing(count)
