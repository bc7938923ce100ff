"""What every rank needs, imported once by the server that forks them."""

import gc

import torch._dynamo
import torch.distributed.checkpoint.state_dict
import torch.distributed.fsdp
import torch.distributed.tensor  # noqa: F401

import tests.conftest
import tests.lightning.harness  # noqa: F401

gc.freeze()  # or a rank's first collection would copy all of their pages
