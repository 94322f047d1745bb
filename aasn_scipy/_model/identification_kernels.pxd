cimport cython

@cython.locals(stride=Py_ssize_t, landings=Py_ssize_t, down=double, up=double, slope=double, room=double, is_down=bint,
               is_far=bint)
cpdef bint divide(const double[::1] x, const double[::1] gradient, const double[::1] lower, const double[::1] upper,
                  const double[::1] below, const double[::1] above, unsigned char[::1] movable,
                  double[::1] onto) noexcept
