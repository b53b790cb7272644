"""A torch device whose memory is the host's, but which is as strict as a GPU.

It refuses to mix with CPU tensors, and has a random generator of its own. It can also refuse
float64, as Apple's GPU does. It is a real backend to torch's dispatcher and to autograd, and cannot be
removed once installed, so its tests run in a process of their own.
"""

import ctypes
from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "emulated"
#: The environment variable that puts the tests of this folder on it.
SWITCH = "WSAR_EMULATED_DEVICE"
POSSIBLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
#: Tests switch this off for a device like Apple's.
HAS_FLOAT64 = True
# These only relabel memory, so the CPU's kernels serve any device.
_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex", "is_set_to"}
_COPIES = {"copy_", "_to_copy"}
_TAKE_HOST_INDICES = {"index", "index_put_", "_index_put_impl_"}
# Python is handed a number where C++ had wrapped one as a tensor, which takes another overload.
_TAKE_NUMBERS = {"remainder", "bitwise_and", "bitwise_or"}
_ALSO = ("copy_", "_to_copy", "convolution", "convolution_backward")
_DLPACK_EXTENSION_DEVICE = 12

_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_generator = torch.Generator()
_libraries = []


def _is_ours(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


def _as_host(value):
    """The same memory, as a CPU tensor."""
    if isinstance(value, torch.device) and value.type == NAME:
        return torch.device("cpu")
    if not _is_ours(value):
        return value
    if not value.numel():
        return torch.empty(value.shape, dtype=value.dtype)
    own = value.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(own.data_ptr(), torch.device("cpu"), own.nbytes())
    return torch.empty(0, dtype=value.dtype).set_(
        storage, value.storage_offset(), value.shape, value.stride()
    )


def _refuse_float64(values):
    for leaf in tree_leaves(values):
        dtype = leaf.dtype if isinstance(leaf, torch.Tensor) and (leaf.dim() or not leaf.is_cpu) else leaf
        if dtype is torch.float64 and not HAS_FLOAT64:
            raise TypeError(f"The {NAME} device has no float64.")


def _as_ours(tensor):
    capsule = torch.utils.dlpack.to_dlpack(tensor)
    device = (ctypes.c_int32 * 2).from_address(
        _pointer_of(capsule, b"dltensor") + ctypes.sizeof(ctypes.c_void_p)
    )
    device[:] = _DLPACK_EXTENSION_DEVICE, 0
    return torch.utils.dlpack.from_dlpack(capsule)


def _refuse_mixing(name, args, kwargs):
    if name in _TAKE_HOST_INDICES:
        args = (args[0], *args[2:])
    for leaf in tree_leaves((args, kwargs)):
        on_host = isinstance(leaf, torch.Tensor) and leaf.is_cpu and leaf.dim() > 0
        if on_host or isinstance(leaf, torch.Generator):
            raise RuntimeError(f"{name} was given something on the CPU beside a tensor on the {NAME} device.")
    if name.endswith("_") and args[0].is_cpu:
        raise RuntimeError(f"{name} would write from the {NAME} device into a CPU tensor.")


def _call_on_host(op, args, kwargs):
    if op.overloadpacket.__name__ in _TAKE_NUMBERS:
        op = op.overloadpacket
    elif torch.Tag.nondeterministic_seeded in op.tags:
        return _draw(op, args, kwargs)
    return op(*args, **kwargs)


def _draw(op, args, kwargs):
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(_generator.get_state())
        result = op(*args, **kwargs)
        _generator.set_state(torch.get_rng_state())
    return result


def _run(op, *args, **kwargs):
    name = op.overloadpacket.__name__
    if name in _VIEWS or (name == "set_" and len(args) > 2):
        return op.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args, **kwargs)
    _refuse_float64((args, kwargs))
    if name not in _COPIES:
        _refuse_mixing(name, args, kwargs)
    given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    device = kwargs.get("device") or next(leaf.device for leaf in given if _is_ours(leaf))
    if name in ("resize_", "set_"):
        args[0].data = _resized(*args) if name == "resize_" else _viewing(*args)
        return args[0]
    aliases = {}

    def alias(value):
        host = _as_host(value)
        if isinstance(value, torch.Tensor):
            aliases[id(host)] = host, value
        return host

    def restore(value):
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) not in aliases:
            return _as_ours(value) if device.type == NAME else value
        original = aliases[id(value)][1]
        if original.shape != value.shape:  # An out= argument that was resized.
            original.data = _as_ours(value)
        return original

    return tree_map(restore, _call_on_host(op, *tree_map(alias, (args, kwargs))))


def _resized(tensor, size):
    return _as_ours(_as_host(tensor).clone().resize_(size))


def _viewing(tensor, storage):
    size = storage.nbytes() // tensor.element_size()
    return tensor.new_empty(0).set_(storage, 0, (size,), (1,))


class _Backend:
    """What ``torch.cuda`` is to a GPU."""

    def __getattr__(self, name):
        return getattr(backend_registration._DummyBackendModule(), name)

    def manual_seed_all(self, seed):
        _generator.manual_seed(seed)

    def get_amp_supported_dtype(self):
        return []


def _ops():
    for name in torch._C._dispatch_get_all_op_names():
        space, _, full = name.partition("::")
        packet, _, overload = full.partition(".")
        if space == "aten" and (
            packet in _ALSO or torch._C._dispatch_has_kernel_for_dispatch_key(name, "CPU")
        ):
            yield getattr(getattr(torch.ops.aten, packet), overload or "default")


def install():
    """Call it before anything has been differentiated, since autograd counts its devices only once."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    library = torch.library.Library("aten", "IMPL")
    for op in _ops():
        library.impl(op, partial(_run, op), "PrivateUse1")
    _libraries.append(library)
    # torch copies a tensor through an allocator, which only C++ can register.
    deep_copy = torch.Tensor.__deepcopy__
    torch.Tensor.__deepcopy__ = lambda self, memo: self.clone() if _is_ours(self) else deep_copy(self, memo)
