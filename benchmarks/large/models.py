"""The shapes of published transformers' parameters."""

Shape = tuple[int, ...]


def gpt2(layers: int, width: int = 768, vocabulary: int = 50257) -> list[Shape]:
    """With 12 layers it is GPT-2, and with 6 DistilGPT2. The head is tied to the table."""
    matrices = [(3 * width, width), (width, width), (4 * width, width), (width, 4 * width)]
    layer = [*matrices, *((rows,) for rows, _ in matrices), *[(width,)] * 4]
    return [*layer * layers, (vocabulary, width), (1024, width), (width,), (width,)]


def llama(layers: int, width: int, hidden: int, keys: int) -> list[Shape]:
    attention = [(width, width), (keys, width)] * 2
    layer = [*attention, (hidden, width), (hidden, width), (width, hidden), (width,), (width,)]
    return [*layer * layers, (32000, width), (32000, width), (width,)]


MODELS = {
    "GPT-2": gpt2(12),
    "TinyLlama": llama(22, 2048, 5632, keys=256),
    "Llama 2": llama(32, 4096, 11008, keys=4096),
}
