cpdef void confine(double[::1] lengths, const double[::1] scale, const double[::1] size, const double[::1] ceiling,
                   double smallest, double largest) noexcept
cpdef void intersect(const double[::1] lengths, const double[::1] x, const double[::1] lower, const double[::1] upper,
                     double[::1] step_lower, double[::1] step_upper) noexcept
