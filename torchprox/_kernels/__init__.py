"""The arithmetic of a step, on stacks of B equal matrices of shape [B, m, n].

A kernel reads nothing back from the device, keeps nothing, and launches the same operations for any
B. A number that differs between the matrices comes as a tensor of shape [B, 1, 1].
"""
