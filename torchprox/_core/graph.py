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
