"""Park and Miller's generator. NumPy's take longer to seed than a small problem takes to iterate."""

from aasn_scipy._core.arrays import Floats


def fill_weights(seed: int, out: Floats) -> None:
    state = (1234567891 + 987654323 * seed * seed) % 2147483647
    for i in range(out.shape[0]):
        state = state * 48271 % 2147483647
        out[i] = state / 2147483647.0 + ((state >> 30) - 1)  # a branch on the sign would be mispredicted
