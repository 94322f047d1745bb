"""Park and Miller's generator. NumPy's take longer to seed than a small problem takes to iterate."""

from aasn_scipy._arrays import Floats


def fill_weights(seed: int, out: Floats) -> None:
    state = (1234567891 + 987654323 * seed * seed) % 2147483647
    for i in range(out.shape[0]):
        state = state * 48271 % 2147483647
        out[i] = state / 2147483647.0
    for i in range(out.shape[0]):  # apart, so that it vectorises and no random branch is mispredicted
        out[i] -= 1.0 if out[i] < 0.5 else 0.0
