"""Adam's metric in the eigenbasis of each matrix's two gradient covariances.

This is SOAP's preconditioner (Vyas et al., 2024). Each covariance is whitened by the other, as in
KL-Shampoo (Lin et al., 2025), and all that is remembered is kept in the rotated basis.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core import Group, State, Step, Vector, Zeros, tensors
from torchprox._geometry import diagonal, sides, spikes
from torchprox._geometry.adam import Adam, FusedAdam, Memory, steadiness
from torchprox._geometry.adaptive import Adaptive, Moments
from torchprox._geometry.plan import Block
from torchprox._geometry.radius import RadiusConfig
from torchprox._geometry.saliency import SaliencyBeside
from torchprox._geometry.sides import COLUMNS, ROWS, Side

MEMORY = Memory(default=(0.9, 0.95), longest_momentum=100)
PERIOD = 32
"""The most steps between two turns of a basis."""
_OBSERVATIONS = 10
"""Gradients that a covariance averages over."""
KEYS = {ROWS: ("row_basis", "row_factor"), COLUMNS: ("column_basis", "column_factor")}
_OUTLIER = 5
"""A gradient's norm is clipped to this multiple of its running root mean square."""
_ROUNDING = torch.finfo(torch.float32).eps
"""A rotation leaks this share of a gradient's norm into coordinates that should be zero."""


class Kronecker(Adaptive):
    radius_config = RadiusConfig(whitened=True, min_travel=0.5, max_travel=8.0)
    memory = MEMORY
    saliency = SaliencyBeside(diagonal.MEMORY)

    def on_add_param_group(self, group: Group, groups: list[Group]) -> None:
        super().on_add_param_group(group, groups)
        _refuse_shards(group["params"])

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        state = super().initial_state(zeros, group)
        _refuse_shards([state["exp_avg"]])
        return state | initial_factors(tensors.plain(state["exp_avg"]))

    def state_keys(self, param: Tensor, group: Group) -> set[str]:
        return {*super().initial_state(lambda: param, group), *KEYS[ROWS], *KEYS[COLUMNS]}

    def own_shapes(self, param: Tensor) -> dict[str, tuple[int, ...] | None]:
        shape = tensors.plain(param).shape
        return {key: sides.factor_shape(shape, axis) for axis in KEYS for key in KEYS[axis]}

    def trial_direction(
        self, step: Step, index: int, gradient: Tensor, beta2: float, eps: float
    ) -> Tensor:
        state, shape = step.weights.states[index], sides.as_matrices(gradient.shape)
        own = sides_of(state)
        if not state["step"] and (turns := turns_of(state, gradient)):
            own = [side._replace(basis=turn) for side, turn in zip(own, turns, strict=True)]
        matrix = Matrix(shape, own)
        eps += _ROUNDING * torch.linalg.vector_norm(gradient).item() * bool(own)
        direction = super().trial_direction(step, index, matrix.rotate(gradient), beta2, eps)
        if state["step"] and matrix.may_have_spikes:
            mean, square = (tensors.plain(state[key]) for key in ("exp_avg", "exp_avg_sq"))
            matrix.cut_spikes_(direction, steadiness(mean, square, 1 - beta2 ** state["step"]))
        return matrix.rotate(direction, back=True)

    def moments(self, step: Step, block: Block, gradient: Vector) -> Moments:
        free = list(gradient)
        for index in block.adjustments.keys() & block.indices:
            # A pull on a weight that cannot move would be rotated onto those that can.
            if (held := block.adjustments[index].held) is not None:
                free[index] = gradient[index].masked_fill(held, 0)
        turns = {
            place: turns_of(step.weights.states[index], free[index] if count == 1 else None)
            for place, (index, count) in enumerate(zip(block.indices, block.steps, strict=True))
            if count % _period(count) == 0
        }
        return Rotated(step, block, free, turns)


def initial_factors(like: Tensor) -> State:
    state: State = {}
    for axis, keys in KEYS.items():
        shape = sides.factor_shape(like.shape, axis)
        pair = (sides.identity(shape, like), like.new_zeros(shape)) if shape else (None, None)
        state.update(zip(keys, pair, strict=True))
    return state


def sides_of(state: State) -> list[Side]:
    return [Side(axis, state[b], state[f]) for axis, (b, f) in KEYS.items() if state[b] is not None]


def _refuse_shards(params: Vector) -> None:
    if any(map(tensors.is_sharded, params)):
        raise ValueError(
            "ProxSOAP needs each matrix whole, and FSDP2 and tensor parallelism give a rank only a "
            "shard. Use DistributedDataParallel, or ProxAdam."
        )


def _period(step: int) -> int:
    """A power of two near a quarter of the steps so far, since a young covariance changes fast."""
    return min(PERIOD, 1 << max(0, step.bit_length() - 3))


def _is_observed(step: int) -> bool:
    """Gradients that follow each other show much the same, so eight a period are enough."""
    stride = max(2, _period(step) // 8)
    return step < 2 * _OBSERVATIONS or step % stride == stride - 1


@dataclass
class Matrix:
    """One tensor, seen as a matrix or a stack of them, and its sides that have a factor."""

    shape: tuple[int, ...]
    sides: list[Side]

    @property
    def may_have_spikes(self) -> bool:
        return len(self.sides) == 2 and spikes.may_have_spikes(self.shape)

    def rotate(self, x: Tensor, *, back: bool = False) -> Tensor:
        if not self.sides:
            return x
        if x.ndim == 1 and (basis := self.sides[0].basis).shape[0] == basis.shape[1]:
            return basis @ x if back else x @ basis  # a bias, for which two reshapes cost more
        matrix = x if x.shape == self.shape else x.reshape(self.shape)
        for side in self.sides:
            matrix = sides.times(matrix, side.basis, side.axis, back=back)
        return matrix if x.shape == self.shape else matrix.view(x.shape)

    def cut_spikes_(self, step: Tensor, steadiness: Tensor) -> None:
        matrix = step if step.shape == self.shape else step.contiguous().view(self.shape)
        spikes.cut_spikes_(matrix, steadiness)
        if matrix is not step and not step.is_contiguous():  # then that was a copy
            step.copy_(matrix.view(step.shape))

    def turn_(self, turns: Vector, means: Vector, square: Tensor) -> None:
        """Turn the bases, and carry the moments along, the second as independent variances."""
        turned = [x.reshape(self.shape) for x in (*means, square)]
        for side, turn in zip(self.sides, turns, strict=True):
            side.turn_(turn)
            factors = [turn] * len(means) + [turn.square()]
            turned = [sides.times(x, f, side.axis) for x, f in zip(turned, factors, strict=True)]
        tensors.copy_([*means, square], [x.view(square.shape) for x in turned])

    def observe_(self, gradient: Tensor, square: Tensor, floor: float, weight: float) -> None:
        """Average a rotated gradient into the factors, each line divided by its usual size."""
        if gradient.shape != self.shape:
            gradient, square = gradient.reshape(self.shape), square.reshape(self.shape)
        floor = max(floor**2, torch.finfo(square.dtype).tiny)
        for axis, _, factor in self.sides:
            sizes = square.mean(axis, keepdim=True).clamp_min_(floor).rsqrt_()
            # A thin matrix takes longer to show as many lines as the factor has.
            lines = self.shape[ROWS + COLUMNS - axis]
            keep = 1 - 1 / max(_OBSERVATIONS, factor.shape[-1] / lines)
            sides.average_in_(factor, gradient * sizes, axis, keep, weight)


class Rotated(Moments):
    """``turns`` are by place in the block. Their decompositions may fail, so they come ready."""

    def __init__(
        self, step: Step, block: Block, gradient: Vector, turns: dict[int, Vector]
    ) -> None:
        self._step, self._block, self._gradient, self._turns = step, block, gradient, turns
        self._matrices: list[Matrix] = []

    def direction(self) -> tuple[Vector, Vector]:
        adam = self._rotated(self._begin(), slice(None))
        quotients, metric = adam.direction()
        self._refine_(quotients, adam, slice(None))
        return quotients, metric

    def rotate(self, vector: Vector, *, back: bool = False) -> Vector:
        return [m.rotate(x, back=back) for m, x in zip(self._matrices, vector, strict=True)]

    def descend_(self, point: Vector, rates: list[float], decay: float) -> None:
        whole = self._begin()
        if decay:
            tensors.scale_(point, [1 - rate * decay for rate in rates])
        for run in tensors.cache_sized_runs(point, slice(0, len(point))):
            adam = self._rotated(whole, run)
            quotients = self._quotients(adam, run)
            self._refine_(quotients, adam, run)
            rows = zip(point[run], self._matrices[run], quotients, rates[run], strict=True)
            for x, matrix, quotient, rate in rows:
                x.add_(matrix.rotate(quotient, back=True), alpha=-rate)

    def _quotients(self, adam: Adam, run: slice) -> Vector:
        """Take in the gradient, and return n/D."""
        quotients = tensors.zeros_like(adam.mean)
        adam.descend_(quotients, [-1.0] * len(quotients), decay=0)
        return quotients

    def _begin(self) -> Adam:
        """Open the state for editing, and turn the bases that are due."""
        step, block = self._step, self._block
        kind = FusedAdam if self._gradient[block.indices[0]].is_cpu else Adam
        adam = kind.of(step, block, self._gradient, MEMORY)
        self._matrices = matrices(step, block.indices)
        for place, turns in self._turns.items():
            if turns:
                self._matrices[place].turn_(turns, [adam.mean[place]], adam.square[place])
        self._turns = {}
        rows = zip(adam.eps, block.gradient_norms, self._matrices, strict=True)
        adam.eps = [eps + _ROUNDING * norm * bool(matrix.sides) for eps, norm, matrix in rows]
        return adam

    def _rotated(self, adam: Adam, run: slice) -> Adam:
        pairs = zip(self._matrices[run], adam.gradient[run], strict=True)
        part = adam.part(run, [matrix.rotate(g) for matrix, g in pairs])
        part.clip_outliers(self._block.gradient_norms[run], _OUTLIER)
        return part

    def _refine_(self, quotients: Vector, adam: Adam, run: slice) -> None:
        """Cut the spikes from a step that Adam has just made, and learn from its gradient."""
        for i, (matrix, step) in enumerate(zip(self._matrices[run], adam.steps, strict=True)):
            if matrix.may_have_spikes:
                matrix.cut_spikes_(quotients[i], steady := adam.steadiness(i))
                if self._block.follows_radius and step > PERIOD:  # Any gradient starts steady.
                    spikes.add_steady_step_(quotients[i], adam.mean[i], steady, matrix.shape)
            if matrix.sides and _is_observed(step):
                filled = 1 - adam.betas[1] ** step
                matrix.observe_(adam.gradient[i], adam.square[i], adam.eps[i] * filled**0.5, filled)


def matrices(step: Step, indices: Iterable[int]) -> list[Matrix]:
    """These tensors' sides, open for editing."""
    kept = {axis: [step.edit(key) for key in keys] for axis, keys in KEYS.items()}
    return [
        Matrix(
            sides.as_matrices(step.weights.live[i].shape),
            [Side(axis, b[i], f[i]) for axis, (b, f) in kept.items() if b[i] is not None],
        )
        for i in indices
    ]


def turns_of(state: State, first_gradient: Tensor | None = None) -> Vector:
    """For each side, the rotation towards its factor's eigenvectors; none if that fails."""
    turns = []
    for axis, (_, key) in KEYS.items():
        if (factor := state[key]) is None:
            continue
        # Without this the first step would be Adam's, which is too long for this radius.
        if first_gradient is not None:
            matrix = first_gradient.reshape(sides.as_matrices(first_gradient.shape))
            sides.average_in_(factor := factor.clone(), matrix, axis, keep=0, weight=1)
        try:
            turns.append(sides.turn_towards_eigenvectors(factor))
        except torch.linalg.LinAlgError as error:
            warnings.warn(f"A QR decomposition failed, so its basis stays: {error}", stacklevel=2)
            return []
    return turns
