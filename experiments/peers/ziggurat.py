"""Normal draws for Numba: Marsaglia and Tsang's ziggurat on a SplitMix64 stream.

The stream is one integer that stays in a register, whereas Numba's own generators make a call per draw.
"""

import math

import numpy as np
from numba import float32, int32, njit, uint64

LAYERS = 256
TAIL_START = 3.6541528853610088


def _layer_edges() -> np.ndarray:
    """Half-widths of the layers of equal area under exp(−x²/2), from the base (with the tail) upwards."""
    height = math.exp(-(TAIL_START**2) / 2)
    area = TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(TAIL_START / math.sqrt(2))
    edges = [area / height, TAIL_START]
    while len(edges) < LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0], np.float32)


EDGES = _layer_edges()
HEIGHTS = np.exp(-(EDGES**2) / 2)


@njit(inline="always")
def _next_bits(stream: np.uint64) -> tuple[np.uint64, np.uint64]:
    stream += uint64(0x9E3779B97F4A7C15)
    bits = (stream ^ (stream >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return stream, bits ^ (bits >> uint64(31))


@njit(inline="always")
def _next_uniform(stream: np.uint64) -> tuple[np.uint64, float]:
    stream, bits = _next_bits(stream)
    return stream, ((bits >> uint64(12)) + 0.5) * 2.0**-52


@njit(fastmath=True)
def _next_in_tail(stream: np.uint64) -> tuple[np.uint64, float]:
    while True:
        stream, first = _next_uniform(stream)
        stream, second = _next_uniform(stream)
        excess = -math.log(first) / TAIL_START
        if excess * excess < -2 * math.log(second):
            return stream, TAIL_START + excess


@njit(inline="always")
def _candidate(bits: np.uint64) -> tuple[np.uint64, float]:
    layer = bits & uint64(LAYERS - 1)
    return layer, float32(int32(bits >> uint64(32))) * float32(2.0**-31) * EDGES[layer]


@njit(fastmath=True)
def _settle(stream: np.uint64, layer: np.uint64, draw: float) -> tuple[np.uint64, float]:
    """Accept or replace a candidate that may lie outside the density."""
    while abs(draw) >= EDGES[layer + uint64(1)]:
        if layer == 0:
            stream, size = _next_in_tail(stream)
            return stream, float32(math.copysign(size, draw))
        stream, uniform = _next_uniform(stream)
        low, high = HEIGHTS[layer], HEIGHTS[layer + uint64(1)]
        if low + uniform * (high - low) < math.exp(-draw * draw / 2):
            break
        stream, bits = _next_bits(stream)
        layer, draw = _candidate(bits)
    return stream, draw


@njit(fastmath=True)
def fill_normal(out: np.ndarray, std: float, stream: np.uint64) -> np.uint64:
    """Fill a float32 vector with Normal(0, std) draws and return the advanced stream."""
    scale = float32(std)
    for i in range(out.size):
        stream, bits = _next_bits(stream)
        layer, draw = _candidate(bits)
        if abs(draw) >= EDGES[layer + uint64(1)]:
            stream, draw = _settle(stream, layer, draw)
        out[i] = scale * draw
    return stream


def block_streams(seed: int, count: int, block: int) -> np.ndarray:
    """A stream for each block of `count` things."""
    return np.random.SeedSequence(seed).generate_state(-(-count // block), np.uint64)
