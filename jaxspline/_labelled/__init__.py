"""What the pandas and xarray adapters are made of."""
