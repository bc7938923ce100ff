"""Ways to see what a step asks of a device, without having one."""

from collections import Counter
from unittest.mock import patch

from torch._subclasses.fake_tensor import FakeTensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode


class HostReads(TorchFunctionMode):
    """Counts the calls that would make the host wait for a device.

    `answer` stands in for `tolist`, since fake tensors have no values.
    """

    NAMES = ("item", "tolist", "numpy", "cpu", "__bool__", "__float__", "__int__", "equal")

    def __init__(self, answer=None):
        super().__init__()
        self.count, self.answer = 0, answer
        self._fake_tolist = patch.object(FakeTensor, "tolist", lambda tensor: answer(tensor))

    def __enter__(self):
        self._fake_tolist.start()
        return super().__enter__()

    def __exit__(self, *error):
        self._fake_tolist.stop()
        return super().__exit__(*error)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        self.count += name in self.NAMES
        if name == "tolist" and self.answer:
            return self.answer(args[0])
        return function(*args, **(kwargs or {}))


class Calls(TorchDispatchMode):
    """Counts the operations that would launch a kernel, and the foreach lists of mixed dtypes."""

    def __init__(self):
        super().__init__()
        self.names, self.mixed_lists = Counter(), 0

    @property
    def launches(self):
        return self.names.total()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.__name__.partition(".")[0]
        if not (operation.is_view or operation.namespace != "aten" or "empty" in name):
            self.names[name] += 1
        if name.startswith("_foreach"):
            self.mixed_lists += len({tensor.dtype for tensor in args[0]}) > 1
        return operation(*args, **(kwargs or {}))
