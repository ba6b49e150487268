"""Smooth one batch across several processes or hosts, with JAX's own sharding.

Start it once on each host, with the first host's address, their number and this one's id:

    python examples/many_hosts.py 127.0.0.1:9911 2 0 &
    python examples/many_hosts.py 127.0.0.1:9911 2 1
"""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxspline as js

X = np.arange(96, dtype=np.float32)


def load(host):
    """Stands in for reading this host's share of the data."""
    noise = np.random.default_rng(host).normal(size=(32, len(X)))
    return np.float32(np.sin(X / (6 + 6 * host)) + 0.3 * noise)


def main(address, hosts, host):
    jax.distributed.initialize(
        address,
        hosts,
        host,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("series",))
    y = jax.make_array_from_process_local_data(
        NamedSharding(mesh, PartitionSpec("series")), load(host)
    )

    # Each device fits its own series. Only the sums that choose the common lam are exchanged.
    spline = jax.jit(lambda y: js.fit(X, y, pooled=True))(y)

    held = sum(len(shard.data) for shard in spline.fitted.addressable_shards)
    lam = float(spline.lam.addressable_shards[0].data[0])
    print(f"host {host} holds {held} of {len(y)} series; the pooled lam is {lam:.6g}")
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
