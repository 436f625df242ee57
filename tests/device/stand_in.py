"""A second torch device, for machines without a GPU. Importing this changes the process for good.

Its tensors lie in host memory, hold real values and have autograd. Beyond that it behaves as CUDA does:

- It refuses ``numpy()``, tensors of the CPU in its operations, and generators of the CPU.
- It refuses what CUDA refuses in deterministic mode, and batches too large for cuSOLVER's ``eigh``.
- Its float32 products round their operands to TF32 when torch's setting allows that.
- It has streams and events, which only write to ``LOG``, and it refuses to wait while ``capturing``.

It is built on torch's experimental Python back end, and has no sparse layouts.
"""

import contextlib
import weakref

import torch
from torch import Tensor
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

NAME = "standin"
PRODUCTS = ("mm", "addmm", "addmm_", "bmm", "baddbmm")
LARGEST_EIGH_BATCH = 2**15
LOG = []  # what streams and events were asked to do, and the copies between them
LISTENERS = []  # each is told of every copy to or from the device
PINNED = weakref.WeakSet()  # storages


class Event:
    def record(self, stream=None):
        self.stream = stream or Backend.current
        LOG.append(("record", self.stream, self))

    def synchronize(self):
        LOG.append(("synchronize", None, self))


class Stream:
    def __init__(self, device=None):
        pass

    def wait_event(self, event):
        LOG.append(("wait", self, event))


class Backend(_DummyBackendModule):
    """The counterpart of ``torch.cuda``."""

    Event, Stream = Event, Stream
    main = current = Stream()
    is_capturing, selected = False, None

    def current_stream(self, device=None):
        return Backend.current

    def stream(self, stream):
        return _setting("current", stream)

    def device(self, device):
        return _setting("selected", device)

    def is_current_stream_capturing(self):
        return Backend.is_capturing

    def synchronize(self, device=None):
        pass


@contextlib.contextmanager
def _setting(name, value):
    before = getattr(Backend, name)
    setattr(Backend, name, value)
    try:
        yield
    finally:
        setattr(Backend, name, before)


def capturing():
    return _setting("is_capturing", True)


def pinned_like(tensor):
    """torch has no allocator of pinned memory for this device."""
    pinned = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu")
    PINNED.add(pinned.untyped_storage())
    return pinned


_setup_privateuseone_for_python_backend(NAME, Backend())
torch.autograd.set_multithreading_enabled(False)
DEVICE, HOST = torch.device(NAME, 0), torch.device("cpu")
aten = torch.ops.aten
_AS_ON_HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


def is_here(value):
    return isinstance(value, Tensor) and value.device.type == NAME


def leaves(args, kwargs):
    """An operator's arguments, with its lists unpacked."""
    return [leaf for arg in (*args, *kwargs.values()) for leaf in (arg if isinstance(arg, list) else [arg])]


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_mapped(function, part) for part in value)
    return function(value)


def _is_array_of_host(value):
    return isinstance(value, Tensor) and not is_here(value) and value.ndim > 0


def _aliased(tensor, twin):
    """Make the device's ``tensor`` a view of the memory of its ``twin`` on the host."""
    memory = twin.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), DEVICE, memory.nbytes())
    storage.memory = memory
    layout = twin.storage_offset(), twin.shape, twin.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_AS_ON_HOST, tensor, storage, *layout)
    torch._C._set_conj(tensor, twin.is_conj())
    return tensor


def _twin_of(tensor):
    twin, memory = torch.empty(0, dtype=tensor.dtype, device=HOST), tensor.untyped_storage()
    if hasattr(memory, "memory"):
        twin.set_(memory.memory, tensor.storage_offset(), tensor.shape, tensor.stride())
    torch._C._set_neg(twin, tensor.is_neg())
    torch._C._set_conj(twin, tensor.is_conj())
    return twin


def _note_copy(source, target, is_blocking):
    is_pinned = not is_here(source) and source.untyped_storage() in PINNED
    LOG.append(("copy", Backend.current, target.nbytes))
    for listener in LISTENERS:
        listener("sent" if is_here(target) else "fetched", target.nbytes, is_blocking or not is_pinned)


def _check_devices(name, args, kwargs):
    operands = leaves(args, kwargs)
    if any(isinstance(operand, torch.Generator) for operand in operands):
        raise RuntimeError(f"{name} on {NAME} got a generator of the CPU.")
    if name == "copy_":
        if is_here(args[0]) != is_here(args[1]) and args[0].numel():
            _note_copy(args[1], args[0], not any(args[2:]))
        return
    if name in ("index", "index_put_", "_index_put_impl_") and is_here(args[0]):
        for index in filter(_is_array_of_host, args[1]):  # torch sends these by itself
            for listener in LISTENERS:
                listener("sent", index.nbytes, True)
        operands = args[2:3]
    writes_to_host = name.endswith("_") and isinstance(args[0], Tensor) and not is_here(args[0])
    if writes_to_host or any(map(_is_array_of_host, operands)):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")


def _check_limits(name, args):
    if name == "_linalg_eigh" and args[0].shape[:-2].numel() > LARGEST_EIGH_BATCH:
        raise RuntimeError("CUSOLVER_STATUS_INVALID_VALUE")
    has_no_fixed_order = (
        (name in ("median", "nanmedian", "kthvalue") and len(args) > 1)
        or (name == "cumsum" and args[0].is_floating_point())
        or (name == "bincount" and any(isinstance(weights, Tensor) for weights in args[1:]))
    )
    if has_no_fixed_order and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} does not have a deterministic implementation.")


def _as_tf32(value):
    """Ten bits of the mantissa are kept."""
    if not isinstance(value, Tensor) or value.dtype != torch.float32:
        return value
    return ((value.resolve_neg().contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


def _by_host(op, name):
    """``op`` for the device: it runs on twins of its arguments."""

    def run(*args, **kwargs):
        _check_devices(name, args, kwargs)
        _check_limits(name, args)
        originals = {}

        def lowered(value):
            if not is_here(value):
                return HOST if isinstance(value, torch.device) else value
            twin = _twin_of(value)
            originals[id(twin)] = value, twin
            return twin

        def raised(result):
            if not isinstance(result, Tensor) or (name == "copy_" and id(result) not in originals):
                return result
            if id(result) not in originals:
                return _aliased(torch._C._acc.create_empty_tensor((0,), result.dtype), result)
            tensor = originals[id(result)][0]
            places = [(t.shape, t.stride(), t.data_ptr()) for t in (tensor, result)]
            return tensor if places[0] == places[1] else _aliased(tensor, result)

        args, kwargs = _mapped(lowered, args), {key: _mapped(lowered, value) for key, value in kwargs.items()}
        if name in ("remainder", "bitwise_and") and not isinstance(args[1], Tensor):
            return raised(getattr(torch, name)(*args, **kwargs))  # the dispatcher has unwrapped the number
        if name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = *args[:-2], *map(_as_tf32, args[-2:])
        return _mapped(raised, op(*args, **kwargs))

    return run


def _as_view(op):
    return lambda *args, **kwargs: op.redispatch(_AS_ON_HOST, *args, **kwargs)


def _register():
    library, has_kernel = (
        torch.library.Library("aten", "IMPL"),
        torch._C._dispatch_has_kernel_for_dispatch_key,
    )
    for full_name in torch._C._dispatch_get_all_op_names():
        namespace, _, rest = full_name.partition("::")
        name, _, overload = rest.partition(".")
        if namespace != "aten" or has_kernel(full_name, "CompositeImplicitAutograd"):
            continue
        if has_kernel(full_name, "CPU") or name in ("copy_", "convolution"):
            op = getattr(getattr(aten, name), overload or "default")
            library.impl(
                op, _as_view(op) if op.is_view or name == "set_" else _by_host(op, name), "PrivateUse1"
            )
    return library


_LIBRARY = _register()
# torch would refuse a stream that is not of its own class.
Tensor.record_stream = lambda tensor, stream: LOG.append(("keep", stream, tensor.nbytes))
