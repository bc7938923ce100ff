"""Which rank holds which rows of a tensor, who owns its state, and how rows travel between them."""
