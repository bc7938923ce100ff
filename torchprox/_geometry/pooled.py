"""A Kronecker metric that ranks learn together, with a control variate in each one's momentum.

Between rounds the bases stand still, so that the ranks' moments and factors can be averaged. The
momentum takes in g − h, where h is by how much this rank's gradients have differed from the mean.
The metric takes in g itself, so steps are short in the directions in which the ranks disagree.
"""

import torch
from torch import Tensor

from torchprox._core import Group, State, Step, Vector, Zeros, space, tensors
from torchprox._geometry.adam import Adam
from torchprox._geometry.adaptive import Moments
from torchprox._geometry.kronecker import KEYS, Kronecker, Rotated, matrices, turns_of
from torchprox._geometry.metric import Geometry, ProxAdjustments
from torchprox._geometry.plan import Block
from torchprox._geometry.radius import Depth

CONTROL = "control_variate"
"""h, which like the moments is kept in the rotated basis."""
_BASES, _FACTORS = zip(*KEYS.values(), strict=True)


class Pooled(Kronecker):
    radius_config = Kronecker.radius_config._replace(is_carried=True)
    local_state = {CONTROL: 0}

    def check(self, groups: list[Group]) -> None:
        super().check(groups)
        if not all(group["betas"][0] for group in groups):
            raise ValueError("betas[0] must be above 0, since the momentum carries the correction.")

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {**super().initial_state(zeros, group), CONTROL: zeros(), "used": False}

    def state_keys(self, param: Tensor, group: Group) -> set[str]:
        return {*super().state_keys(param, group), CONTROL, "used"}

    def at(self, step: Step, shift: Vector | None, adjustments: ProxAdjustments) -> Geometry:
        # The corrections sum to zero only if a weight that any rank uses moves on every rank.
        step.batch.used = step.state("used")
        return super().at(step, shift, adjustments)

    def moments(self, step: Step, block: Block, gradient: Vector) -> Moments:
        return _Corrected(step, block, gradient, turns={})


class _Corrected(Rotated):
    def _quotients(self, adam: Adam, run: slice) -> Vector:
        with adam.offset_by(self._block.pick(self._step.state(CONTROL))[run]):
            return super()._quotients(adam, run)


def drop_corrections(step: Step) -> None:
    """An h that is not renewed outlives the gradients in v, and then steps grow without bound."""
    tensors.zero_(step.edit(CONTROL))


class Pool:
    """One rank's side of a round: average ``own`` over the ranks, and ``adopt`` the means."""

    def __init__(self, step: Step) -> None:
        self._step = step
        # Averaging m + h, not m, restores Σh = 0 after any upset.
        self._uncorrected = tensors.add(step.state("exp_avg"), step.state(CONTROL))
        kept = (x for key in ("exp_avg_sq", *_FACTORS) for x in step.edit(key))
        self._kept = [x for x in kept if x is not None]
        # Each rank measures its radii on its own data. A scale of 0 is not set yet.
        scales, depth = step.state("scale"), step.run_state(Depth).depth
        numbers = step.state("used"), scales, [scale > 0 for scale in scales], [depth]
        like = step.weights.point[0]
        self.own = [*self._uncorrected, *self._kept, *(tensors.numbers(n, like) for n in numbers)]

    def fingerprint(self) -> str:
        """Of the bases, which the ranks compute apart and which must come out the same."""
        bases = [x for key in _BASES for x in self._step.state(key) if x is not None]
        sums = [basis.sum().to(bases[0].device) for basis in bases]
        return repr(space.to_host(torch.stack(sums)) if sums else [])

    def adopt(self, means: Vector) -> None:
        step, averaged = self._step, means[:-4]
        used, scales, are_set, (step.run_state(Depth).depth,) = map(space.to_host, means[-4:])
        rows = zip(step.state("scale"), scales, are_set, strict=True)
        step.stage("scale", [own and mean / share for own, mean, share in rows])
        momentum, controls = step.edit("exp_avg"), step.edit(CONTROL)
        tensors.copy_(momentum + self._kept, averaged)
        step.stage("used", [share > 0 for share in used])
        tensors.copy_(controls, tensors.sub(self._uncorrected, momentum))
        with tensors.full_precision(momentum):
            for i, matrix in enumerate(matrices(step, range(len(momentum)))):
                if turns := turns_of({key: step.state(key)[i] for key in _FACTORS}):
                    matrix.turn_(turns, [momentum[i], controls[i]], step.edit("exp_avg_sq")[i])
