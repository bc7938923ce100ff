"""Walks autograd's graph."""

from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves


def nodes(roots: Any) -> list[Any]:
    """Every node behind these tensors. Graphs of one structure give them in one order."""
    pending = [root.grad_fn for root in tree_leaves(roots) if isinstance(root, Tensor)]
    found: dict[Any, None] = {}
    while pending:
        if (node := pending.pop()) is not None and node not in found:
            found[node] = None
            pending += [following for following, _ in node.next_functions]
    return list(found)


def nodes_after_inputs(root: Tensor) -> list[Any]:
    """Every node behind a tensor, each after all those that it takes its inputs from."""
    pending: list[tuple[Any, bool]] = [(root.grad_fn, False)]
    seen, ordered = {None}, []
    while pending:
        node, has_inputs = pending.pop()
        if has_inputs:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            pending += [(node, True), *((source, False) for source, _ in node.next_functions)]
    return ordered
