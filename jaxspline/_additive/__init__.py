"""The kernels of an additive model: its first smooth by the sweeps, and the rest as a border."""
