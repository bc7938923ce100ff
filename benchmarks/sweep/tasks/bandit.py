"""REINFORCE on a contextual bandit: name an image's class, and hear only if that was right."""

import torch
from torch import Tensor, nn

from benchmarks.sweep.tasks.base import Batch, Split, Task


class PolicyGradient(Task):
    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """The surrogate loss of sampled actions, with the batch's mean reward as the baseline."""
        inputs, labels = batch
        policy = torch.distributions.Categorical(logits=model(inputs), validate_args=False)
        actions = (policy.logits - torch.empty_like(policy.logits).exponential_().log()).argmax(1)
        rewards = (actions == labels).float()
        return ((rewards.mean() - rewards) * policy.log_prob(actions)).mean()

    @torch.no_grad()
    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        """The expected regret of one action."""
        inputs, labels = self.read()[split]
        regret = 1 - model(inputs).softmax(1).gather(1, labels[:, None]).mean().item()
        return regret, regret
