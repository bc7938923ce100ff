"""Private building blocks. Nothing here imports from the rest of torchprox."""
