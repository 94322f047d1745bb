"""What a step is computed from: corrections on top of a diagonal or a matrix, and the policy that buys matrices."""
