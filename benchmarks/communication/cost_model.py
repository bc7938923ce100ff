"""Modelled time of a run on a network that we do not have."""

import math

LATENCY = 50e-6  # seconds a message
BANDWIDTHS = {"100 Mbit/s": 1e8, "1 Gbit/s": 1e9, "10 Gbit/s": 1e10, "100 Gbit/s": 1e11}
WORKERS = (4, 32, 256, 1024)


def run_seconds(
    *, compute_seconds: float, rounds: int, total_bytes: float, workers: int, bits_per_second: float
) -> float:
    """Add to the compute time that of all-reduces by recursive halving and doubling."""
    messages = 2 * math.ceil(math.log2(workers)) * rounds
    bits = 2 * (workers - 1) / workers * 8 * total_bytes
    return compute_seconds + messages * LATENCY + bits / bits_per_second
