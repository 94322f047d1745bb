cpdef void gather_weights(const int[::1] indptr, const int[::1] indices, const int[::1] colors, const int[::1] columns,
                          const double[::1] steps, const double[::1] inverse, double[::1] out) noexcept
