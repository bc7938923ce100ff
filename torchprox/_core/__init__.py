"""Private building blocks. Nothing here imports from the rest of torchprox."""

from torchprox._core.closure_monitor import Closure
from torchprox._core.evaluator import Request
from torchprox._core.part import Group, OptionalRunState, Part, RunState, State, Zeros
from torchprox._core.ranks import Ranks
from torchprox._core.space import Space
from torchprox._core.step import NonFiniteStart, Step, Totals
from torchprox._core.tensors import Vector
