"""The two templates and the named methods on them. Import the methods from ``torchprox``."""
