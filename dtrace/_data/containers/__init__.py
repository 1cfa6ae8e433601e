"""The arrays and frames of NumPy, SciPy, pandas, Arrow, polars and Dask."""
