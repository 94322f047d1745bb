"""The box-constrained quadratic programme (3.3): iterate, then factorise, then an interior-point rescue."""
