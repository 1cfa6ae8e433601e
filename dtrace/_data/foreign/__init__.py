"""Zarr stores and HDF5 files that others wrote."""
