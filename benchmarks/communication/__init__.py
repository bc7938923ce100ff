"""What skipping communication saves, and what it costs in accuracy."""
