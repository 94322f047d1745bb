"""Park and Miller's generator. NumPy's take longer to seed than a small problem takes to iterate."""

from aasn_scipy._arrays import Floats


def fill_weights(seed: int, out: Floats) -> None:
    state = (1234567891 + 987654323 * seed * seed) % 2147483647
    for i in range(out.shape[0]):
        state = state * 48271 % 2147483647
        uniform = state / 2147483647.0
        out[i] = uniform if uniform >= 0.5 else uniform - 1.0
