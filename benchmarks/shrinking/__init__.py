"""Prunes the feed-forward units of a pretrained MiniLM, cuts them out, and opens the result."""
