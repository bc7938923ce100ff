"""All tensors' trust radii in one step."""

import math
from statistics import median_high

from torchprox._core import Step, Vector
from torchprox._geometry import radius, shapes
from torchprox._geometry.radius import WARM_UP, Depth, RadiusConfig
from torchprox._geometry.rates import Rates
from torchprox._geometry.stats import TensorStats, elements


class Radii:
    """Drafts of the numbers in the state, brought up to date. ``stage`` hands them to the commit.

    It raises ``NonFiniteStart`` unless the loss and the gradient are finite.
    """

    def __init__(self, step: Step, gradient: Vector, rates: Rates, config: RadiusConfig) -> None:
        self._weights, self.rates, self.config = step.weights, rates, config
        self.states = states = [state.copy() for state in step.weights.states]
        self.fresh = [i for i, state in enumerate(states) if not state["scale"]]
        """The tensors that were not trainable in any step before this one."""
        self.looks_trained = False
        """Whether those are a trained net's."""
        used, params = step.batch.used, step.weights.params
        # The weights change slowly, so they are measured only now and then.
        is_due = bool(self.fresh) or step.number < WARM_UP or step.number % WARM_UP == 0
        sized = [
            i for i, s in enumerate(states) if used[i] and s["scale"] and (is_due or not s["rms"])
        ]
        stats = TensorStats(step, gradient, sized + self.fresh, self.fresh, with_slopes=is_due)
        totals = step.run_state(Depth)
        for i in filter(stats.in_use, sized):
            radius.observe_size(states[i], stats.rms(i), totals.depth)
        if self.fresh:
            self._begin(stats)
        # An adapter has no slope while it is zero, and is no link in the chain of layers.
        fresh = set(self.fresh)
        links = [i for i in stats.slopes if states[i]["sensitivity"] or i in fresh]
        radius.observe_depth(totals, [states[i] for i in links], [stats.slopes[i] for i in links])
        self.depth = totals.depth
        self.gradient_squares = stats.gradient_squares
        count = sum(elements(param) for param, is_used in zip(params, used, strict=True) if is_used)
        self.typical_gradient = math.sqrt(sum(self.gradient_squares)) / math.sqrt(count)
        """The root mean square over all groups."""

    def __getitem__(self, index: int) -> float:
        return radius.radius(self.states[index], self.depth)

    def exceed_weights(self) -> bool:
        """Whether one full step would replace the typical new matrix, as after a small start.

        A whitened step is spread too thinly over the directions to do harm by that.
        """
        matrices = (i for i in self.fresh if shapes.is_matrix(self._weights.params[i].shape))
        sizes = [rms / self[i] for i in matrices if (rms := self.states[i]["rms"])]
        return not self.config.whitened and len(sizes) > 1 and median_high(sizes) < 1

    def stage(self, step: Step) -> None:
        # A round of local training averages the scales before the commit.
        step.stage("scale", [state["scale"] for state in self.states])
        step.on_commit(self._keep)

    def _keep(self) -> None:
        for state, draft in zip(self._weights.states, self.states, strict=True):
            for key in ("step", "fan_in", "rms", "travel", "sensitivity"):
                state[key] = draft[key]
        self.rates.keep()

    def _begin(self, stats: TensorStats) -> None:
        states, params = self.states, self._weights.params
        for i in self.fresh:
            in_use = stats.in_use(i) or elements(params[i])
            radius.begin(states[i], stats.rms(i), in_use, self.config)
        matrices = {i for i in self.fresh if shapes.is_matrix(params[i].shape)}
        # One matrix of zeros hides every slope if it is the head. Several are adapters.
        if sum(not stats.rms(i) for i in matrices) < 2 and not any(stats.slopes.values()):
            for i in self.fresh:
                radius.count_in_depth(states[i])
        if not self.rates.are_shares:  # Whoever gives a rate of AdamW's has chosen it for this net.
            return
        trained = set(filter(stats.is_trained, matrices))
        self.looks_trained = bool(trained)
        for i in self.fresh if trained else ():
            if i in trained or i not in matrices:  # A vector cannot show that it is trained.
                radius.count_as_trained(states[i], len(trained), self.config)
        # Tables, whose rows are mostly idle, and matrices of zeros start small for other reasons.
        dense = (i for i in matrices if stats.in_use(i) == elements(params[i]) and stats.rms(i))
        if radius.has_small_init([states[i] for i in dense]):
            for i in self.fresh:
                states[i]["scale"] *= radius.SMALL_INIT
