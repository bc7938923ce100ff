"""Turns step reports into logged figures. Its public part is ``torchprox.watch``."""
