"""SciPy's conventions: what users pass in and get back."""
