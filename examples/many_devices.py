"""Shard a batch over the devices of one host. Without accelerators, four CPU devices stand in."""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxspline as js

jax.config.update("jax_num_cpu_devices", 4)

x = np.arange(200.0)
y = np.sin(x / 10) + 0.3 * np.random.default_rng(0).normal(size=(16 * jax.device_count(), 200))
mesh = jax.make_mesh((jax.device_count(),), ("series",))
y = jax.device_put(y, NamedSharding(mesh, PartitionSpec("series")))

compiled = jax.jit(lambda y: js.smooth(x, y)).lower(y).compile()
for shard in compiled(y).addressable_shards:
    print(f"{shard.device}: series {shard.index[0].start} to {shard.index[0].stop - 1}")
print("collectives in the program:", compiled.as_text().count(" all-"))
