"""The four papers' experiments, rerun through the public optimizers."""
