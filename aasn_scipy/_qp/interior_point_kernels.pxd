cimport cython

@cython.locals(change=double, overshoot=double)
cpdef double bound_moves(const double[::1] move, const double[::1] aim, const double[::1] slack,
                         const double[::1] multiplier, double[::1] slack_move, double[::1] multiplier_move) noexcept
cpdef void aim_corrector(double length, double gap, long count, const double[::1] slack, const double[::1] multiplier,
                         const double[::1] slack_move, const double[::1] multiplier_move, double[::1] aim) noexcept
