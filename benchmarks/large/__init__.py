"""Memory and traffic of large models."""
