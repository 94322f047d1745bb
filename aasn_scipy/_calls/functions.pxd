cpdef as_value(result)
cpdef as_vector(result, Py_ssize_t n, str name)
