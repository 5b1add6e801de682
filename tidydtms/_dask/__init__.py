"""All that a fit does differently on Dask. Importing from here needs Dask."""
