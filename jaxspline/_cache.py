"""Keep compiled programs on disk, so that a later process neither traces nor compiles them.

`cached_jit` takes the place of `jax.jit`. It looks for a program in memory, then in the folder that
`JAXSPLINE_CACHE` names, and only then compiles it. A file is named by a hash of everything that its
program depends on, so a stale one is never found.
"""

import hashlib
import os
import pickle
import platform
import re
import secrets
import stat
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial, update_wrapper
from itertools import takewhile
from operator import attrgetter
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax import Device
from jax.experimental import serialize_executable
from jax.experimental.layout import Format
from jax.extend.backend import get_compile_options, get_default_device, register_backend_cache
from jax.sharding import Sharding
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxspline._backend.memory import check_memory
from jaxspline._backend.plan import cores
from jaxspline._inputs.arrays import is_tracing, warn

MOST_BYTES = 2**30  # in the folder; a program takes up to a few MB
_MOST_IN_MEMORY = 2048  # programs of one function
_OWN_FILE = re.compile(r"jaxspline-[0-9a-f]{64}\.(program|[0-9a-f]{16}\.partial)")

# A custom call runs code from outside the program, which may not be ready in another process. For
# example, JAX starts LAPACK only while it lowers a call to it, so a loaded one would crash.
_SAFE_CUSTOM_CALLS: frozenset[str] = frozenset()

# Every setting of JAX is part of a file's name, except those that cannot change a program.
_HARMLESS_SETTING = re.compile("cache|_log_|logging|guard|traceback|dump|no_tracing")
_SETTINGS = sorted(name for name in jax.config.values if not _HARMLESS_SETTING.search(name))

# Reading them all would slow down a small call. So a program in memory is looked up by those that
# can change its results, or its errors, while the process runs.
_LIVE_SETTING = re.compile("x64|default_device|promotion|matmul|threefry|prng_impl|random_")
_read_live_settings = attrgetter(*filter(_LIVE_SETTING.search, _SETTINGS))

_PROCESSOR_FIELDS = ("model", "flags", "Features", "CPU ")  # of /proc/cpuinfo, on x86 and on Arm
_warned_of: set[Path] = set()


def cached_jit(static: int) -> Callable[[Callable[..., Any]], "CachedJit"]:
    """Like `jax.jit`, for a function whose first `static` arguments are static."""
    return partial(CachedJit, static=static)


@dataclass
class _Slot:
    """The place of one program in memory. Threads that want it wait for the first to fill it."""

    program: Compiled | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


class CachedJit:
    """A jitted function whose programs outlive the process."""

    def __init__(self, function: Callable[..., Any], static: int) -> None:
        update_wrapper(self, function)
        self.function = function
        self.static = static
        self.jitted = jax.jit(function, static_argnums=range(static))
        self._slot = lru_cache(_MOST_IN_MEMORY)(lambda *signature: _Slot())
        register_backend_cache(self._slot, function.__name__)  # `jax.clear_caches` empties it

    def __call__(self, *arguments: object) -> Any:
        if is_left_to_jax():
            return self.jitted(*arguments)
        return self.compiled(*arguments)(*arguments[self.static :])

    def compiled(self, *arguments: object) -> Compiled:
        """The program for these arguments. It takes those that are not static."""
        signature = _signature(arguments[: self.static], arguments[self.static :])
        slot = self._slot(signature, _read_live_settings(jax.config))
        with slot.lock:
            if slot.program is None:
                device = _device_for(arguments[self.static :])
                program = self._load_or_compile(signature, arguments, device)
                if device.platform == "cpu":
                    check_memory(program)
                slot.program = program
            return slot.program

    def _load_or_compile(self, signature: tuple, arguments: tuple, device: Device) -> Compiled:
        path = _path_for(self.function, signature, device)
        if path is not None and (program := _load(path, device)):
            return program
        if path is None or not os.access(path.parent, os.W_OK):
            return self.jitted.lower(*arguments).compile()
        renamed = jax.jit(_renamed(self.function, path), static_argnums=range(self.static))
        lowered = renamed.lower(*arguments)
        program, is_new = _compile(lowered)
        if is_new and _custom_calls(lowered.as_text()) <= _SAFE_CUSTOM_CALLS:
            _save(path, program)
        return program


def is_left_to_jax() -> bool:
    """Whether the call is part of the caller's own program, is on a mesh, or is being debugged."""
    return (
        is_tracing()
        or not jax.sharding.get_abstract_mesh().empty
        or jax.config.jax_disable_jit
        or jax.config.jax_debug_nans
        or jax.config.jax_debug_infs
    )


def _signature(static: tuple, arrays: tuple) -> tuple:
    """What tells one program of a function from another."""
    leaves, structure = jax.tree_util.tree_flatten(arrays)
    return static, structure, tuple(map(_type_of, leaves))


def _type_of(leaf: Any) -> tuple:
    """What a program knows of an argument: its shape, its type, and any place it is held to."""
    if isinstance(leaf, np.ndarray):
        return leaf.shape, leaf.dtype, False, None
    abstract = getattr(leaf, "aval", None) or jax.typeof(leaf)  # the first is quicker
    place = None
    if getattr(leaf, "committed", False):
        place = getattr(leaf, "format", None) or leaf.sharding  # a random key has no format
    return abstract.shape, abstract.dtype, abstract.weak_type, place


def _device_for(arguments: tuple) -> Any:
    """The device on which a program with these arguments runs, if it runs on only one."""
    leaves = jax.tree.leaves(arguments)
    placed = [leaf for leaf in leaves if getattr(leaf, "committed", False)]
    return min(placed[0].devices(), key=attrgetter("id")) if placed else get_default_device()


def _custom_calls(stablehlo: str) -> set[str]:
    return set(re.findall(r"custom_call\W+([\w.$]+)", stablehlo))


# JAX's own cache. A program that came from there cannot be kept here as well: it is serialised
# without an error, but the copy does not run.

_jax_events: ContextVar[list[str] | None] = ContextVar("jax_events", default=None)


def _record_event(event: str, duration_secs: float, **_: str | int) -> None:
    if (events := _jax_events.get()) is not None:
        events.append(event)


jax.monitoring.register_event_duration_secs_listener(_record_event)


def _compile(lowered: Lowered) -> tuple[Compiled, bool]:
    """The program, and whether JAX said that it compiled it and did not load it."""
    events: list[str] = []
    token = _jax_events.set(events)
    try:
        program = lowered.compile()
    finally:
        _jax_events.reset(token)
    reported = " ".join(events)
    return program, "backend_compile" in reported and "compilation_cache" not in reported


def _renamed(function: Callable[..., Any], path: Path) -> Callable[..., Any]:
    """The same function, named after its file, so that JAX's cache does not yet hold its program.

    If the file is lost, as when a container starts again, JAX's cache can then supply the program.
    A damaged file needs a program that can be kept, so it gets a name that has never been used.
    """
    name = secrets.token_bytes() if os.path.exists(path) else bytes(path)
    copy: Any = update_wrapper(partial(function), function)
    copy.__name__ = f"{function.__name__}_{hashlib.sha256(name).hexdigest()[:8]}"
    return copy


# The name of a program.


def _path_for(function: Callable[..., Any], signature: tuple, device: Device) -> Path | None:
    """Where this program is kept, or None if it cannot be."""
    folder = _usable_folder()
    if folder is None or not _SOURCE.is_what_runs():
        return None
    try:
        call = _describe((function, signature))
    except _HasNoStableName:
        return None
    key = repr((call, _describe_environment(device)))
    return folder / f"jaxspline-{hashlib.sha256(key.encode()).hexdigest()}.program"


class _HasNoStableName(Exception):
    """A program depends on an object of the caller's, such as an optimiser, or on a mesh."""


def _describe(value: object) -> Any:
    """Text that tells a value from every other, and that is the same in every process."""
    if value is None or isinstance(value, bool | int | float | str | np.generic | np.dtype):
        return repr(value)
    if repr(value) in ("key<fry>", "key<rbg>", "key<urbg>"):  # the types of JAX's own random keys
        return repr(value)
    if isinstance(value, tuple | list):
        return _describe(type(value)), [_describe(item) for item in value]
    if isinstance(value, PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, Format):
        return repr(value.layout), _describe(value.sharding)
    if isinstance(value, Sharding) and len(value.device_set) == 1:
        return repr(value)
    if isinstance(value, type | FunctionType):
        is_ours = value.__module__.partition(".")[0] in ("jaxspline", "builtins")
        is_local = "<" in value.__qualname__  # a closure may hold anything
        if is_ours and not is_local:
            return f"{value.__module__}.{value.__qualname__}"
    raise _HasNoStableName


def _describe_environment(device: Device) -> dict[str, Any]:
    """Everything outside the call that can change its program."""
    settings = jax.config.values
    return {
        "source": _SOURCE.hashes,
        "versions": (sys.version, jax.__version__, jaxlib.version.__version__, np.__version__),
        "processor": (_describe_processor(), cores()),
        "device": (device.platform, device.device_kind, device.id, device.client.platform_version),
        "device count": device.client.device_count(),
        "flags": _compiler_flags(),
        "settings": [(name, str(settings[name])) for name in _SETTINGS],
    }


@cache
def _describe_processor() -> list[str]:
    """Its model and its instruction sets. Where the system lists none, the machine's own name."""
    described = [platform.system(), platform.machine()]
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        first_core = list(takewhile(str.strip, lines))
        if any(line.startswith(("flags", "Features")) for line in first_core):
            return described + [line for line in first_core if line.startswith(_PROCESSOR_FIELDS)]
    return [*described, platform.processor(), platform.node()]


def _compiler_flags() -> tuple[bytes, list[str]]:
    """The options that XLA holds, and the variables from which it and a plugin read them.

    The variables alone would not do: XLA reads them only once, and they may have changed since.
    """
    # JAX adds the path of its own cache to the options that it makes, so start from empty ones.
    options = type(get_compile_options(num_replicas=1, num_partitions=1))()
    options.executable_build_options.debug_options.xla_detailed_logging = False  # fills in the rest
    variables = [os.environ.get(name, "") for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return options.SerializeAsString(), variables


class _Source:
    """The package's source files, as they were when it was imported."""

    def __init__(self) -> None:
        package = Path(__file__).parent
        self._paths = sorted(package.glob("**/[!.]*.py"))
        self._times = None
        self.hashes = {}
        with suppress(OSError):
            times = self._read_times()
            for path in self._paths:
                name = path.relative_to(package).as_posix()
                self.hashes[name] = hashlib.sha256(path.read_bytes()).hexdigest()
            self._times = times

    def is_what_runs(self) -> bool:
        """False if the files cannot be read, as in a zip file, or if they have been changed.

        After a change, a late import or a reload may have brought in the new code, or it may not.
        """
        with suppress(OSError):
            return bool(self._paths) and self._read_times() == self._times
        return False

    def _read_times(self) -> list[int]:
        return [path.stat().st_mtime_ns for path in self._paths]


_SOURCE = _Source()


# The folder.


def _usable_folder() -> Path | None:
    """The folder, made if need be. None if it is switched off, out of reach or not trusted."""
    chosen = os.environ.get("JAXSPLINE_CACHE", "")
    if chosen.lower() == "off":
        return None
    try:
        folder = Path(chosen).expanduser() if chosen else _user_caches() / "jaxspline"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        is_private = _is_private(folder.stat())
    except (OSError, RuntimeError):  # the second says that the user has no home
        return None
    if not is_private and folder not in _warned_of:
        _warned_of.add(folder)
        warn(
            f"compiled programs are not kept in {folder}, since another user owns it or can write "
            "to it; make it your own with mode 700, or set JAXSPLINE_CACHE to another folder or off"
        )
    return folder if is_private else None


def _user_caches() -> Path:
    """The platform's folder for a user's caches."""
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can have written it. Loading a program runs the code in its file."""
    if sys.platform == "win32":  # there, a file's status does not say who may write it
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path, device: Device) -> Compiled | None:
    """The program in a file, or None if there is no sound one. Compiling then replaces the file."""
    with suppress(Exception):
        with path.open("rb") as file:
            is_private = _is_private(os.fstat(file.fileno()))
            checksum = file.read(hashlib.sha256().digest_size)
            content = file.read()
        if not is_private or checksum != _checksum(path, content):
            return None
        with suppress(OSError):
            os.utime(path)  # its time now says when it was last used
        executable, inputs, outputs = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            executable, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    return None


def _save(path: Path, program: Compiled) -> None:
    """Write a program, unless the backend cannot serialise it or the disk is full."""
    # The file gets its name only when it is whole, so processes can race to write it.
    partial_path = path.with_suffix(f".{secrets.token_hex(8)}.partial")
    with suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        partial_path.touch(mode=0o600, exist_ok=False)
        partial_path.write_bytes(_checksum(path, content) + content)
        partial_path.replace(path)
    with suppress(OSError):
        partial_path.unlink(missing_ok=True)
        _drop_oldest(path.parent)


def _drop_oldest(folder: Path) -> None:
    """Delete the programs that were used longest ago, until the rest fit in `MOST_BYTES`."""
    files = {}
    for path in folder.iterdir():
        if _OWN_FILE.fullmatch(path.name):
            with suppress(FileNotFoundError):  # another process has just dropped it
                files[path] = path.stat()
    total = 0
    for path in sorted(files, key=lambda path: files[path].st_mtime_ns, reverse=True):
        total += files[path].st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
