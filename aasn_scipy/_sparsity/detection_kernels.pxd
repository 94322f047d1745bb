cimport cython

@cython.locals(taken=int, color=int)
cpdef long color_blocks(const int[::1] starts, const int[::1] rows, int limit, const int[::1] fallback,
                        int[:, ::1] used, int[::1] colors) except -1

cpdef void move_part(const int[::1] blocks, Py_ssize_t size, Py_ssize_t start, Py_ssize_t length,
                     const int[::1] columns, const double[::1] targets, double[::1] out) noexcept
cpdef void mark_changes(const double[::1] gradient, const double[::1] base, unsigned char bit,
                        unsigned char[::1] marks) noexcept
cpdef void copy_marks(const int[::1] blocks, const int[::1] starts, const int[::1] rows,
                      const unsigned char[::1] marks, unsigned char[::1] parts) noexcept

@cython.locals(blocks_in_row="int[::1]", count=long, marks=int)
cpdef long split_blocks(const int[::1] starts, const int[::1] rows, const unsigned char[::1] parts, int ways,
                        int crowd, unsigned char[::1] deferred, int[::1] new_starts, int[::1] new_rows) except -1
