"""Turns step reports into logged metrics. Its public part is ``torchprox.watch``."""
