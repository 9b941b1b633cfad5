"""Results on their way out: tables as text or CSV, and runs as xarray Datasets."""
