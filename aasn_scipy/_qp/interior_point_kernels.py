"""The interior-point method's loops over the bounds."""

from aasn_scipy._core.arrays import Floats


def bound_moves(
    move: Floats, aim: Floats, slack: Floats, multiplier: Floats, slack_move: Floats, multiplier_move: Floats
) -> float:
    """The changes of s and z that go with `move`, and the largest share of itself that either would lose."""
    n = move.shape[0]
    overshoot = 0.0
    for k in range(2 * n):
        change = 0.0
        if multiplier[k] > 0:
            change = move[k] if k < n else -move[k - n]
        slack_move[k] = change
        multiplier_move[k] = aim[k] - multiplier[k] * (1.0 + change / slack[k])
        if -change > overshoot * slack[k]:
            overshoot = -change / slack[k]
        if -multiplier_move[k] > overshoot * multiplier[k] and multiplier[k] > 0:
            overshoot = -multiplier_move[k] / multiplier[k]
    return overshoot


def aim_corrector(
    length: float,
    gap: float,
    count: int,
    slack: Floats,
    multiplier: Floats,
    slack_move: Floats,
    multiplier_move: Floats,
    aim: Floats,
) -> None:
    """Mehrotra's rule: centre by the cube of the share of the gap that the predictor would leave."""
    left = 0.0
    for k in range(aim.shape[0]):
        left += (slack[k] + length * slack_move[k]) * (multiplier[k] + length * multiplier_move[k])
    centre = (left / gap) * (left / gap) * left / count
    for k in range(aim.shape[0]):
        aim[k] = (centre - length * slack_move[k] * multiplier_move[k]) / slack[k] if multiplier[k] > 0 else 0.0
