"""Nesterov's method across rounds, with a round's mean displacement in place of a gradient."""

from torchprox._core import Group, State, Step, Vector, Zeros, checks, tensors

RANGES = {"outer_lr": checks.POSITIVE, "outer_momentum": checks.BELOW_ONE}
LOCAL_STATE = {"has_round_start": False}


def is_wanted(group: Group) -> bool:
    return group.get("outer_lr", 1.0) != 1 or group.get("outer_momentum", 0.0) != 0


def initial_state(zeros: Zeros, group: Group) -> State:
    if not is_wanted(group):
        return {}
    return {"round_start": zeros(), "has_round_start": False, "outer_momentum_buffer": zeros()}


def begin(step: Step) -> None:
    """The first outer step measures from the weights at the first step."""
    if any(is_wanted(group) for group, _ in step.weights.blocks):
        known = step.state("has_round_start")
        if new := [index for index, has in enumerate(known) if has is False]:
            starts, point = step.edit("round_start"), step.weights.point
            tensors.copy_([starts[i] for i in new], [point[i] for i in new])
            step.stage("has_round_start", [has if has is None else True for has in known])


def end_round_(step: Step, x: Vector, moving: list[bool]) -> None:
    """Take the mean weights x further, in the blocks that are ``moving``, and start anew there."""
    for (group, block), moves in zip(step.weights.blocks, moving, strict=True):
        if is_wanted(group):
            start = step.edit("round_start")[block]
            if moves:
                _step_(x[block], start, step.edit("outer_momentum_buffer")[block], group)
            tensors.copy_(start, x[block])


def drop_momentum(step: Step) -> None:
    tensors.zero_([x for x in step.edit("outer_momentum_buffer") if x is not None])


def _step_(x: Vector, start: Vector, velocity: Vector, group: Group) -> None:
    tensors.add_(x, start, -1.0)
    tensors.scale_(velocity, group["outer_momentum"])
    tensors.add_(velocity, x)
    tensors.add_(x, velocity, group["outer_momentum"])
    tensors.add_into(x, start, x, group.get("outer_lr", 1.0))
