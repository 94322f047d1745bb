cpdef bint factorize(const int[::1] indptr, const int[::1] indices, const double[::1] values, const int[::1] first,
                     const int[::1] origin, double smallest_pivot, double[::1] factor) noexcept
cpdef void solve(const int[::1] first, const int[::1] origin, const double[::1] factor, double[::1] vector) noexcept
