"""What pruning needs to know of each single weight, which Adam's moments tell."""

from collections.abc import Collection, Container

from torchprox._adaptive.rates import Betas, BetaSchedule
from torchprox._core import Group, State, Step, Vector, Zeros, chunks, tensors
from torchprox._distributed.chunked import ChunkedVector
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
        self, step: Step, group: Group, indices: range, moved: Container[int]
    ) -> tuple[ChunkedVector, ChunkedVector]:
        """These tensors' mean gradients and D, in new memory. ``moved`` have had this step too.

        What a young D has not seen yet counts as typical of its tensor, and a tensor that has seen
        nothing as typical of the others. Or a few batches would condemn all that they leave out.
        """
        span = slice(indices.start, indices.stop)
        means, squares, counts = (step.state(key)[span] for key in self.keys)
        counts = [max(count + (i in moved), 1) for i, count in zip(indices, counts, strict=True)]
        betas = [self._betas(step, group, count) for count in counts]
        unseen = [beta2**count for (_, beta2), count in zip(betas, counts, strict=True)]
        dtype = tensors.working_dtype(step.weights.params[span.start])

        second = chunked(step, span, squares)
        usual = second.means(dtype)
        fills = (usual * tensors.numbers([u / (1 - u) for u in unseen], usual)).unbind()
        roots = second.map(lambda i, square: (square + fills[i].to(square)).sqrt_())
        sizes = roots.means(dtype).nan_to_num_()
        typical = sizes.sum() / sizes.count_nonzero().clamp_min(1)
        floors = ((sizes == 0) * typical + group["eps"]).unbind()
        return (
            chunked(step, span, means).map(lambda i, mean: mean / (1 - betas[i][0] ** counts[i])),
            roots.map(lambda i, root: root.add_(floors[i].to(root))),
        )

    def _betas(self, step: Step, group: Group, count: int) -> Betas:
        return self.schedule.current(step.weights.groups, group, step.number + 1)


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
            for rows in chunks.split(means[i].shape, means[i].device):
                mean, square, grad = (rows.of(x[i]) for x in (means, squares, gradient))
                update_moments_(mean, square, grad.to(mean.dtype), (1 - beta1, 1 - beta2))
        step.on_commit(lambda: [state.update({counter: state[counter] + 1}) for state in states])

    def _betas(self, step: Step, group: Group, count: int) -> Betas:
        return self.schedule.growing(count)


def chunked(step: Step, span: slice, own: Vector) -> ChunkedVector:
    """From this rank's parts of tensors like a span of the weights, in working precision."""
    vector = ChunkedVector.of(step.weights.params[span], step.ranks, own)
    return vector.map(lambda _, x: x.to(tensors.working_dtype(x)))
