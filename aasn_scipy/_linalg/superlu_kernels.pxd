cpdef void solve(const int[::1] indptr, const int[::1] rows, const double[::1] values, const double[::1] pivots,
                 double[::1] vector) noexcept
