"""Small data files for the tests of the recipes and the sweep."""

import gzip

import numpy as np


def idx_bytes(values):
    array = np.asarray(values).astype(np.uint8)
    return bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()


def write_idx_folder(folder, gzipped=False):
    """Write noisy 12×10 images of four classes; a bright row gives the class away."""
    folder.mkdir(exist_ok=True)
    random = np.random.default_rng(0)
    for prefix, count in ("train", 120), ("t10k", 40):
        labels = np.arange(count) % 4
        images = random.integers(100, size=(count, 12, 10))
        images[np.arange(count), 3 * labels] += 150
        for name, array in ("images-idx3-ubyte", images), ("labels-idx1-ubyte", labels):
            if gzipped:
                (folder / f"{prefix}-{name}.gz").write_bytes(gzip.compress(idx_bytes(array)))
            else:
                (folder / f"{prefix}-{name}").write_bytes(idx_bytes(array))
    return folder
