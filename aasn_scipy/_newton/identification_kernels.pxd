cimport cython

@cython.locals(third=double, moved=double, step=double, in_lower=bint, in_upper=bint, down=bint, up=bint, fixed=bint, stride=Py_ssize_t)
cpdef bint divide(const double[::1] x, const double[::1] gradient, const double[::1] lower, const double[::1] upper,
                  const double[::1] lower_reach, const double[::1] upper_reach, unsigned char[::1] is_free,
                  unsigned char[::1] is_movable, double[::1] onto_bounds) noexcept
