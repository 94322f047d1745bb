cimport cython
from aasn_scipy._model.secant_kernels cimport Pair

@cython.final
cdef class Diagonal:
    cdef readonly object values
    cdef object _before, _moves, _changes
    cdef long _steps, _steady, _all_steps, _overshot_at

    cpdef learn(self, Pair pair, old_x, new_x, bint is_steady, bint overshot)
