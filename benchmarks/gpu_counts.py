"""Compile for a GPU that is not there, and count the launches and the scratch space.

XLA's own GPU compiler does the work, given a description of the device. These are counts, not
times. The exit status says whether each is within its bound.
"""

import os
import re
import subprocess
import sys
from functools import cache, partial
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
from jax.experimental import topologies
from jax.experimental.mosaic import gpu as mosaic

import jaxspline as js

SEARCH_ROUNDS = 10  # what a loop of unknown length counts as; GCV takes about that after its grid
NO_LAUNCH = re.compile(r"parameter|constant|(get-)?tuple.*|bitcast|opt-barrier|after-all|.*-done")
DEVICES = {  # compute capability, cores, shared memory of a core, bytes a second, L2 cache
    "A100": (8, 108, 167_936, 2_039_000_000_000, 41_943_040),
    "H100": (9, 132, 233_472, 3_352_000_000_000, 52_428_800),
}


def stated(x, y, lam, method):
    return js.smooth(x, y, lam=lam, method=method)


def gradient(x, y, lam, method):
    return jax.grad(lambda y, lam: (stated(x, y, lam, method) ** 2).sum(), (0, 1))(y, lam)


# The function, its shapes, and the most launches for "auto" and "fused".
WORKLOADS = {
    "4,096 x 1,000 on one grid": (stated, [(1000,), (4096, 1000), ()], 1500, 100),
    "the same with their own x": (stated, [(4096, 1000), (4096, 1000), (4096,)], 1500, 100),
    "1,024 x 1,000 by GCV": (js.smooth, [(1000,), (1024, 1000)], 12_000, 1500),
    "100,000 x 500 by GCV": (js.smooth, [(500,), (100_000, 500)], 20_000, 1500),
    "gradient of 1,024 x 1,000": (gradient, [(1000,), (1024, 1000), ()], 3500, 250),
    "one series of 1,000,000": (stated, [(10**6,), (10**6,), ()], 8000, 150),
    "10,000,000 x 100": (stated, [(100,), (10**7, 100), ()], None, None),
}
MOST_SCRATCH = 2  # times y, for the workload that has no bound on its launches


def absent_device(name):
    major, cores, shared, bandwidth, cache_size = DEVICES[name]
    facts = {
        "core_count": cores,
        "fpus_per_core": 64 * (major - 7),
        "clock_rate_ghz": 1.41,
        "memory_bandwidth": bandwidth,
        "l2_cache_size": cache_size,
        "device_memory_size": 85 * 10**9,
        "shared_memory_per_core": shared,
        "shared_memory_per_block": 49_152,
        "shared_memory_per_block_optin": shared - 1024,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        **{f"registers_per_{unit}_limit": 65_536 for unit in ("core", "block")},
        **{f"block_dim_limit_{k}": 2**31 - 1 if k == "x" else 65_535 for k in "xyz"},
        **{f"thread_dim_limit_{k}": 64 if k == "z" else 1024 for k in "xyz"},
        **{f"{part}_version": '"13.0.0"' for part in ("driver", "runtime")},
        "cuda_compute_capability": f"{{ major: {major} }}",
    }
    info = " ".join(f"{key}: {value}" for key, value in facts.items())
    config = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "{name}"'
    # With no device Mosaic assumes an H100, and offers no public way to say otherwise.
    for module in list(sys.modules.values()):
        if module.__name__.startswith(mosaic.__name__) and "_infer_arch" in vars(module):
            module._infer_arch = lambda: (major, 0)
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(topology.devices[0])


def count_launches(hlo):
    """Kernels and copies. A conditional counts as its dearest branch."""
    blocks = re.findall(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL)
    bodies = {"" if entry else name: body for entry, name, body in blocks}

    def of_instruction(line):
        opcode = re.search(r" ([a-z][a-z-]*)\(", line)[1]
        named = {role: of(name) for role, name in re.findall(r"(body|condition)=%([\w.-]+)", line)}
        if opcode == "while":
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            return int(trips[1]) * named["body"] if trips else SEARCH_ROUNDS * sum(named.values())
        if opcode in ("conditional", "call"):
            attributes = re.split(r"branch_computations=|true_computation=|to_apply=", line)[1]
            return max(of(name) for name in re.findall(r"%([\w.-]+)", attributes) if name in bodies)
        return not NO_LAUNCH.fullmatch(opcode)

    @cache
    def of(name):
        return sum(map(of_instruction, bodies[name].splitlines()))

    return of("")


def compiled_for(device, function, shapes, method):
    types = [jax.ShapeDtypeStruct(shape, "float32", sharding=device) for shape in shapes]
    return jax.jit(partial(function, method=method)).lower(*types).compile()


def main():
    device, is_over = absent_device("A100"), False
    columns = " | ".join(f'`"{method}"`: launches | scratch over y' for method in ("auto", "fused"))
    print(f"JAX {jax.__version__}\n\n| float32, A100 | {columns} |")
    print("| --- " * 5 + "|")
    for name, (function, shapes, *bounds) in WORKLOADS.items():
        cells = []
        for method, bound in zip(("auto", "fused"), bounds, strict=True):
            program = compiled_for(device, function, shapes, method)
            launches = count_launches(program.as_text())
            y_bytes = 4 * jax.ShapeDtypeStruct(shapes[1], "float32").size
            scratch = program.memory_analysis().temp_size_in_bytes / y_bytes
            too_much = launches > bound if bound else scratch > MOST_SCRATCH
            is_over |= too_much
            cells += [f"{launches:,}" + " OVER" * too_much, f"{scratch:.1f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    with mock.patch("jaxspline._backend.plan._FILTERED_AT_ONCE", 1):
        jax.clear_caches()
        program = compiled_for(device, js.smooth, [(500,), (100_000, 500)], "auto")
    launches = count_launches(program.as_text())
    print(f"\n100,000 x 500 by GCV, with one site to a step of the filter: {launches:,} launches")
    return int(sum(map(spilled_bytes, DEVICES)) > 0 or is_over)


def spilled_bytes(name):
    """Of the fused cubic kernels. Mosaic keeps to one device in a process, so each gets its own."""
    command = [sys.executable, "-m", "benchmarks.gpu_counts", name]
    settings = os.environ | {"MOSAIC_GPU_DUMP_PTXAS": "1"}
    done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
    report = done.stdout + done.stderr
    registers = max(map(int, re.findall(r"Used (\d+) registers", report)))
    spilled = sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))
    print(f"{name}: at most {registers} registers, and {spilled} bytes spilled", flush=True)
    return spilled


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(main())
    compiled_for(absent_device(sys.argv[1]), js.smooth, [(200,), (128, 200)], "fused")
