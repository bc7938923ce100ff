"""Sweep the learning rate of torchprox's optimizers and their peers, at equal cost."""
