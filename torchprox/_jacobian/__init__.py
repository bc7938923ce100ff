"""The Jacobian of the residuals: how it is found, kept and multiplied."""
