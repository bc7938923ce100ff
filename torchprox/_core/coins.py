"""Randomness as a pure function of (seed, step): ranks agree unasked, and resume is exact.

Saved runs continue with these very numbers, so the hash must never change.
"""

from hashlib import blake2b


def derive_seed(*parts: int | str) -> int:
    """A 53-bit seed, independent for each different sequence of parts."""
    digest = blake2b("/".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 11


def uniform(seed: int) -> float:
    """The number in [0, 1) that belongs to a seed."""
    return derive_seed(seed) / 2**53
