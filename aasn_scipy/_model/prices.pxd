cimport cython

@cython.final
cdef class Account:
    cdef public double stepping, steady, buying, since_estimate, cut_short, rests_until, left, to_come
    cdef public long saved_ahead
    cdef public bint has_missed
    cdef list _lows

    @cython.locals(now=double, then=double, before=double)
    cpdef forecast(self, double residual, double target)

cpdef bint affords(offer, Account account) except -1
cpdef bint buys(offer, Account account) except -1
