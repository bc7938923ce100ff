"""Tensors of one group and shape, whose state is stacked so that one kernel updates them all.

``optimizer.state`` holds views of the stacks. Buckets are built anew only when the parameters or
their states have been replaced.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby
from operator import is_
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchprox._adaptive import factors, shapes, stacking
from torchprox._adaptive.radius import NUMBERS, Array, TensorShapes
from torchprox._adaptive.stacking import Member
from torchprox._core import Group, State, Vector, tensors
from torchprox._core.chunks import Rows
from torchprox._core.ranks import ALONE
from torchprox._distributed.owners import Owners, Ownership
from torchprox._kernels.soap import KroneckerFactor

_MOMENTS = (*factors.MOMENTS, factors.CONTROL_VARIATE)
_STACKED = (*_MOMENTS, *factors.FACTOR_KEYS)
"""The state keys whose tensors are views of a stack."""


class Coefficients(NamedTuple):
    """The numbers of one step, as an array over the tensors, or as a bucket's [B, 1, 1] tensors."""

    grad_scale: Array
    momentum_weight: Array
    """1 − β₁."""
    nesterov_weight: Array
    """1 − β₁ under Nesterov's momentum, and else 0."""
    square_weight: Array
    """1 − β₂."""
    eps: Array
    """ε·√(1 − β₂ᵗ), to be added to √v."""
    bias_correction: Array
    """√(1 − β₂ᵗ) over the correction of the momentum that is followed."""
    step_size: Array
    signal_correction: Array
    """√(1 − β₂ᵗ)/(1 − β₁ᵗ)."""
    square_correction: Array
    """1 − β₂ᵗ, and 0 in a step that is skipped on the device."""
    follows_radius: Array
    """1 or 0."""


@dataclass
class Bucket:
    """B tensors. Stacks have shape [B, m, n], or [B·experts, m, n]."""

    group: Group
    span: slice
    """Where the bucket's tensors are in ``Buckets.params``."""
    shape: torch.Size
    """Of this rank's part of one tensor's moments, with a complex number as two real ones."""
    matrix: factors.Shape
    """The rows and columns of a whole matrix."""
    exp_avg: Tensor
    exp_avg_sq: Tensor
    control_variate: Tensor | None
    factors: list[KroneckerFactor]
    coefficients: Coefficients
    is_fused: bool
    """Whether the bucket is one large CPU tensor, whose group asks for torch's fused kernel."""
    ownership: Ownership | None
    """None if the state is laid out like the weights."""
    chunks: list[Rows]
    """The parts in which a large tensor without an owner is updated."""
    has_experts: bool
    """Whether each slice along a tensor's first dimension has factors of its own."""

    def __len__(self) -> int:
        return self.span.stop - self.span.start

    @property
    def places(self) -> range:
        return range(self.span.start, self.span.stop)

    @property
    def dtype(self) -> torch.dtype:
        """That of the arithmetic. The state may be stored in a narrower one."""
        return self.coefficients.eps.dtype

    @property
    def is_cut(self) -> bool:
        """Whether it is one tensor whose rows are updated apart: in chunks, or on several ranks."""
        return len(self.chunks) > 1 or (self.ownership is not None and self.ownership.owner is None)

    def zeros(self) -> Tensor:
        return torch.zeros_like(self.exp_avg, dtype=self.dtype)

    def stack(self, vector: Vector) -> Tensor:
        """This bucket's part of a vector, to read only."""
        own = vector[self.span]
        return (own[0] if len(own) == 1 else torch.stack(own)).reshape_as(self.exp_avg)

    def unstack(self, stack: Tensor) -> Vector:
        if (count := len(self)) == 1:
            return [stack.reshape(self.shape)]
        return list(stack.reshape(count, *self.shape).unbind())

    def flat(self, stack: Tensor) -> Tensor:
        """A stack with one row for each tensor."""
        return stack.reshape(len(self), self.shape.numel())

    def scaled_grad(self, gradient: Vector, is_scaled: bool) -> Tensor:
        """A scale of 0 gives zeros, even where the gradient is not finite."""
        grad = self.stack(gradient)
        return (grad * self.coefficients.grad_scale).nan_to_num_(0) if is_scaled else grad

    def descend_(self, point: Vector, direction: Tensor) -> None:
        """x ← x − step_size·(direction + weight_decay·x). It overwrites ``direction``."""
        if decay := self.group["weight_decay"]:
            direction.add_(self.stack(point), alpha=decay)
        update = self.unstack(direction.mul_(self.coefficients.step_size))
        torch._foreach_sub_(point[self.span], update)

    def part(self, start: int, stop: int) -> Self:
        """A bucket of the tensors from ``start`` to ``stop`` of this one, in the same memory."""
        span = slice(self.span.start + start, self.span.start + stop)
        return replace(self._narrowed(start, stop - start, len(self)), span=span)

    def chunk(self, rows: Rows) -> Self:
        """Some rows of the bucket's one tensor, in the same memory. A table's share its factor."""
        if rows.length is None:
            return self
        shape = torch.Size((rows.length, *self.shape[1:]))
        if self.has_experts:
            return replace(self._narrowed(rows.start, rows.length, self.shape[0]), shape=shape)
        matrix = (rows.length, -1) if self.factors else (1, -1)
        stacks = {key: x for key in _MOMENTS if (x := getattr(self, key)) is not None}
        own: dict[str, Any] = {
            key: rows.of(x.view(self.shape)).view(1, *matrix) for key, x in stacks.items()
        }
        return replace(self, shape=shape, **own)

    def clone(self) -> Self:
        return self._mapped(lambda x: None if x is None else x.clone())

    def _narrowed(self, start: int, length: int, count: int) -> Self:
        """With some of the ``count`` equal parts of every stack."""

        def narrow(x: Any) -> Any:
            each = 0 if x is None else len(x) // count
            return x if x is None else x.narrow(0, start * each, length * each)

        coefficients = Coefficients(*map(narrow, self.coefficients))
        return replace(self._mapped(narrow), coefficients=coefficients)

    def _mapped(self, function: Any) -> Self:
        own = [
            f._replace(basis=function(f.basis), covariance=function(f.covariance))
            for f in self.factors
        ]
        return replace(self, factors=own, **{key: function(getattr(self, key)) for key in _MOMENTS})


class Phase(NamedTuple):
    """What a bucket's step does. All of it is known on the host, mostly from the step count."""

    is_first: bool = False
    refreshed: tuple[int, ...] = ()
    """The factors whose bases are refreshed, by their index in the bucket."""
    updates_factors: bool = False
    is_settled: bool = False
    """Whether the momentum is old enough to tell signal from noise."""
    scales_grad: bool = False
    is_clamped: bool = False
    """Whether β₁² > β₂. Nothing then bounds m/√v, and so it is clamped."""
    may_skip: bool = False
    """Whether only the device knows if the gradient is finite."""
    fused_options: dict[str, Any] | None = None
    """The arguments of torch's fused kernel, if that is to make the step."""

    def fits(self, bucket: Bucket) -> bool:
        """Whether the rule can update the bucket's state as it is stored, within bounded memory."""
        is_bounded = len(bucket.chunks) == 1 or self.fused_options is not None
        return is_bounded and bucket.ownership is None and bucket.exp_avg.dtype is bucket.dtype


class Buckets:
    """All trainable tensors, in the order of their buckets, which every array here follows.

    An array is NumPy's, on the host. With ``capturable`` it is a tensor on the weights' device.

    Args:
        params: in the order of the groups. ``order`` gives each tensor's index in that list.
    """

    def __init__(
        self,
        groups: list[Group],
        params: list[Tensor],
        states: list[State],
        capturable: bool,
        owners: Owners | None,
    ) -> None:
        numbers = {param: n for n, group in enumerate(groups) for param in group["params"]}
        members = stacking.members(groups, params, states, owners)
        partition = stacking.partition(members)
        self.order = [index for indices in partition for index in indices]
        self.params, self.states = self.sorted(params), self.sorted(states)
        members = self.sorted(members)
        self.ranks = owners.ranks if owners and owners.plan else ALONE
        """Those among which tensors have owners."""
        self.capturable, self.device = capturable, self.params[0].device
        self.devices = {param.device for param in params}
        self.device_types = {device.type for device in self.devices}
        self.wide_dtype = torch.float32 if self.device.type == "mps" else torch.float64
        self._group_numbers = self._indices([numbers[param] for param in self.params])
        self.shapes = TensorShapes(*map(self.array, zip(*map(_sizes, self.params), strict=True)))
        """What the radius needs to know of each tensor's shape."""

        self.buckets: list[Bucket] = []
        self.spans_by_kind: list[slice] = []
        """Where the tensors of each device and dtype are."""
        self._tables: list[tuple[Tensor, Array]] = []
        """The buckets' coefficients for each of those, and the tensor behind each column."""
        ends = list(accumulate(map(len, partition)))
        spans = list(map(slice, [0, *ends], ends))
        for _, same_kind in groupby(spans, lambda span: members[span.start].kind):
            self._add_buckets([(members[span.start], span) for span in same_kind])
        limits = [torch.finfo(member.dtype) for member in members]
        self.epsilon = self.array([each.eps for each in limits])
        is_rotated = [any(member.layout.values()) for member in members]
        self.is_rotated, self.has_factors = self.array(is_rotated), any(is_rotated)
        self.max_grad_norm = min(each.max for each in limits) ** 0.5 / 16
        """A longer gradient is scaled down to this, so that its squares do not overflow."""
        self.numbers: Tensor | None = self._numbers_on_device() if capturable else None
        """With ``capturable``, the states' ``NUMBERS``, one in each row."""
        self._entries, self._groups = self._state_entries(), list(groups)
        self._options = _layout_options(groups)
        # An assignment to a view's .data moves it out of its stack, and keeps the object.
        self._views = [entry for entry in self._entries if type(entry) is Tensor]
        self._pointers = list(map(Tensor.data_ptr, self._views))

    def __iter__(self) -> Iterator[Bucket]:
        return iter(self.buckets)

    def sorted(self, values: list[Any]) -> list[Any]:
        """A list in the order of the groups, in that of the buckets."""
        return [values[index] for index in self.order]

    def unsorted(self, values: list[Any]) -> list[Any]:
        return [value for _, value in sorted(zip(self.order, values, strict=True))]

    def entries(self, bucket: Bucket) -> list[State]:
        """Views of a bucket's stacks, or of a copy's, as each of its tensors' state entries."""
        stacks = {key: getattr(bucket, key) for key in _MOMENTS}
        views = {key: bucket.unstack(stack) for key, stack in stacks.items() if stack is not None}
        layout = factors.stored_layout(self.states[bucket.span.start])
        for factor in bucket.factors:
            views |= factors.views(factor, layout[factor.axis] or ())
        return [dict(zip(views, row, strict=True)) for row in zip(*views.values(), strict=True)]

    def still_hold(self, groups: list[Group], states: list[Any]) -> bool:
        """Whether these groups and sorted states are the ones that were stacked, and still are."""
        entries = self._state_entries()
        return (
            (len(groups), len(states), len(entries))
            == (len(self._groups), len(self.states), len(self._entries))
            and all(map(is_, groups, self._groups))
            and all(map(is_, states, self.states))
            and all(map(is_, entries, self._entries))
            and self._pointers == list(map(Tensor.data_ptr, self._views))
            and self._options == _layout_options(groups)
        )

    def array(self, values: Sequence[Any]) -> Array:
        """Numbers as an array. With ``capturable`` some may be tensors, and none is read."""
        if not self.capturable:
            return np.array(values, dtype=np.float64)
        numbers = [0 if isinstance(value, Tensor) else value for value in values]
        array = torch.tensor(numbers, dtype=self.wide_dtype, device="cpu")
        array = array.to(self.device, non_blocking=True)
        if given := [i for i, value in enumerate(values) if isinstance(value, Tensor)]:
            sources = [values[i].reshape(()) for i in given]
            tensors.copy_([array.select(0, i) for i in given], sources)
        return array

    def per_tensor(self, rows: list[tuple[Any, ...]]) -> list[Array]:
        """From one row of options for each group, an array over the tensors for each option."""
        table = self.array([value for row in rows for value in row]).reshape(len(rows), -1)
        return list(_take(table.T, self._group_numbers))

    def set_coefficients(self, coefficients: Coefficients) -> None:
        """Copy the arrays into the buckets' own ``coefficients``, with one transfer a device."""
        rows = torch.stack(coefficients) if self.capturable else np.array(coefficients)
        for table, columns in self._tables:
            own = _take(rows, columns)
            source = own if self.capturable else torch.from_numpy(own)
            torch._foreach_copy_([table], [source], non_blocking=True)

    def _add_buckets(self, spans: list[tuple[Member, slice]]) -> None:
        """Stack the buckets of one device and dtype, and give them one table of coefficients."""
        layouts = [first.own_matrices for first, _ in spans]
        columns = [
            [i for i in range(span.start, span.stop) for _ in range(math.prod(matrices[:-2]))]
            for (_, span), matrices in zip(spans, layouts, strict=True)
        ]
        size, like = (len(Coefficients._fields), sum(map(len, columns))), spans[0][0]
        table = torch.zeros(size, dtype=like.dtype, device=like.param.device)
        self._tables.append((table, self._indices([i for own in columns for i in own])))
        self.spans_by_kind.append(slice(spans[0][1].start, spans[-1][1].stop))
        parts = table.split(list(map(len, columns)), dim=1)
        for (first, span), matrices, part in zip(spans, layouts, parts, strict=True):
            states, shape = self.states[span], (part.shape[1], *matrices[-2:])
            has_control = "row_basis" in first.state and factors.CONTROL_VARIATE in first.state
            bucket = Bucket(
                first.group,
                span,
                torch.Size(first.shape),
                first.matrices[-2:],
                stacking.stack(states, "exp_avg").view(shape),
                stacking.stack(states, "exp_avg_sq").view(shape),
                stacking.stack(states, _MOMENTS[-1]).view(shape) if has_control else None,
                factors.stack(states, first.matrices),
                Coefficients(*part.unsqueeze(2).unsqueeze(3).unbind()),
                first.is_fused and not self.capturable,
                first.ownership,
                first.chunks,
                first.has_experts,
            )
            self.buckets.append(bucket)

    def _numbers_on_device(self) -> Tensor:
        if len(set(self.params)) < len(self.params):
            raise ValueError("A group lists a parameter twice. Pass each parameter once.")
        numbers = self.array([state[key] for key in NUMBERS for state in self.states])
        numbers = numbers.view(len(NUMBERS), -1)
        for key, row in zip(NUMBERS, numbers.unbind(), strict=True):
            for state, view in zip(self.states, row.unbind(), strict=True):
                state[key] = view
        return numbers

    def _state_entries(self) -> list[Any]:
        keys = (*_STACKED, *NUMBERS) if self.capturable else _STACKED
        own = [key for key in keys if key in self.states[0]]
        return [state.get(key) for key in own for state in self.states]

    def _indices(self, values: list[int]) -> Array:
        indices = self.array(values)
        return indices.long() if self.capturable else indices.astype(np.intp)


def stacked(x: Vector) -> Tensor:
    """To read only, since a single tensor is not copied."""
    return x[0].unsqueeze(0) if len(x) == 1 else torch.stack(x)


def _layout_options(groups: list[Group]) -> list[Any]:
    return [(len(group["params"]), group.get("max_block"), group.get("fused")) for group in groups]


def _sizes(param: Tensor) -> tuple[int, ...]:
    shape, numel = param.shape, param.numel() * (1 + param.is_complex())
    row = math.prod(shapes.squeezed(shape)[1:])
    return numel or 1, shapes.inputs(shape), shapes.outputs(shape), row, shapes.is_matrix(shape)


def _take(table: Array, columns: Array) -> Array:
    return table.index_select(1, columns) if isinstance(table, Tensor) else table.take(columns, 1)
