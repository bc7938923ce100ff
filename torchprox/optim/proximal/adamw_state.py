"""Turns a state that torch's AdamW saved into one of ProxAdam's."""

from typing import Any

from torchprox._adaptive import radius
from torchprox._core import Group

_IMPLEMENTATION = ("foreach", "fused", "capturable", "differentiable", "decoupled_weight_decay")


def is_adamws(saved: Any) -> bool:
    """Whether it holds Adam's moments and nothing else."""
    if not isinstance(saved, dict) or not saved.get("state") or not saved.get("param_groups"):
        return False
    keys = {"step", "exp_avg", "exp_avg_sq"}
    has_moments = all(not state or keys <= state.keys() for state in saved["state"].values())
    return has_moments and all(
        "amsgrad" in g and "optimizer" not in g for g in saved["param_groups"]
    )


def adopted(saved: dict[str, Any], header: Group, groups: list[Group]) -> dict[str, Any]:
    """As always in torch the saved options win, so the run goes on at AdamW's rate and schedule.

    Args:
        header: the entries of a first group that has taken no step.
    """
    states: dict[Any, Any] = {}
    for old, live in zip(saved["param_groups"], groups, strict=False):
        if old["weight_decay"] and not old.get("decoupled_weight_decay", True):
            raise ValueError(
                "This state is Adam's, whose weight_decay is a term of the loss, and ProxAdam's is "
                "decoupled. Set weight_decay to 0 in its param_groups, and choose one afterwards."
            )
        for index, param in zip(old["params"], live["params"], strict=False):
            states[index] = {"shape": list(param.shape)}
            if moments := saved["state"].get(index):
                states[index] |= {**radius.INITIAL_STATE, **moments, "step": int(moments["step"])}
    new_groups = [
        {key: value for key, value in old.items() if key not in _IMPLEMENTATION}
        | {"peak_lr": float(old.get("initial_lr", old["lr"]))}
        for old in saved["param_groups"]
    ]
    for group in new_groups:
        for flag in ("amsgrad", "maximize"):
            if not group.get(flag):
                group.pop(flag, None)
    new_groups[0] |= header | {"step": max((s.get("step", 0) for s in states.values()), default=0)}
    return {"state": states, "param_groups": new_groups}
