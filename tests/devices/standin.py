"""A second device that computes on the CPU, and refuses what CUDA or MPS refuses. It is no GPU.

PrivateUse1 is set up as a Python backend named "gpu", whose tensors wrap CPU tensors. It raises

* if CPU tensors of one or more dimensions meet device tensors, or index them the wrong way round;
* on a CPU generator, on ``.numpy()``, on integer matrix products, and on ``eigh`` of too many matrices at once;
* as "mps", on float64 and complex128.

With ``TF32`` it rounds the operands of float32 products to 10 bits. The numerics are LAPACK's, and there are no times,
streams, autocast or compiler. ``install`` changes torch for the whole process, through a private API.
"""

from collections import Counter
from contextlib import contextmanager, nullcontext

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing

aten = torch.ops.aten
NAME, NO_DOUBLE, TF32 = "gpu", False, False
_libraries, _device_generators = [], {}
_Generator = torch.Generator
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index", "_unsafe_index_put"}
_COPIES = {"copy_", "_to_copy", "_copy_from", "_copy_from_and_resize"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot"}
MOST_EIGH = 32_000
# These wait for the device, as does any copy to the host.
_READS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "unique_consecutive",
          "_linalg_check_errors"}  # fmt: skip
_FREE = {"_unsafe_view", "empty", "empty_strided", "empty_like", "new_empty"}
_counters = []


@contextmanager
def counting():
    """Counts of the ``launches`` within, which views are not, and of the ``reads`` that wait for the device."""
    _counters.append(counts := Counter())
    try:
        yield counts
    finally:
        _counters.pop()


def tree_map(change, x):
    """As torch's, for what an operator takes, and far quicker."""
    if isinstance(x, list | tuple):
        return (list if isinstance(x, list) else tuple)([tree_map(change, item) for item in x])
    return {key: tree_map(change, item) for key, item in x.items()} if isinstance(x, dict) else change(x)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if NO_DOUBLE and held.dtype in (torch.float64, torch.complex128):
            raise TypeError(
                "Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't support float64."
            )
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, strides=held.stride(), storage_offset=held.storage_offset(), dtype=held.dtype,
            device=torch.device(NAME, 0),
        )  # fmt: skip
        torch._C._set_conj(self, held.is_conj())
        torch._C._set_neg(self, held.is_neg())
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        # Inference mode skips autograd, where composite operators such as item and to are otherwise taken apart.
        if torch.is_inference_mode_enabled() and torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), _COMPOSITE):
            return op._op_dk(_COMPOSITE, *args, **(kwargs or {}))
        return _run(op, *args, **(kwargs or {}))

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy(force=True)

    def tolist(self):
        for counts in _counters:
            counts["reads"] += 1
        return self.held.tolist()

    def __repr__(self):
        return f"OnDevice({self.held!r})"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        twin.__dict__.update({key: value for key, value in self.__dict__.items() if key != "held"})
        return twin

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    # With these two, Module.to swaps a parameter whole and does not assign its .data.
    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(inner, meta, size, stride):
        return OnDevice(inner["held"])


def _tf32(x):
    if not isinstance(x, torch.Tensor) or x.dtype != torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _run(op, *args, **kwargs):
    name = op._schema.name.split("::")[1]
    leaves = []
    tree_map(leaves.append, (args, kwargs))
    tensors = [x for x in leaves if isinstance(x, torch.Tensor)]
    host = [x for x in tensors if not isinstance(x, OnDevice)]
    target = kwargs.get("device")
    stays = target is None or torch.device(target).type == NAME
    for counts in _counters:
        by_mask = name in _INDEXING and any(x is not None and x.dtype == torch.bool for x in args[1])
        counts["launches"] += not (op.is_view or name in _FREE)
        counts["reads"] += name in _READS or by_mask or not stays
    mixing = f"Expected all tensors to be on the same device, but found {NAME}:0 and cpu ({op})"
    if name not in _COPIES:
        if name in _INDEXING:
            if not isinstance(args[0], OnDevice):
                raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
            indices = [x for x in args[1] if x is not None]
            host = [x for x in host if not any(x is index for index in indices)]
        if any(x.ndim for x in host) or (op._schema.is_mutable and any(x is args[0] for x in host)):
            raise RuntimeError(mixing)
        if host and name in ("stack", "cat", "searchsorted", "bucketize"):
            raise RuntimeError(mixing)
    if name == "_linalg_eigh" and tensors[0].shape[:-2].numel() > MOST_EIGH:
        raise RuntimeError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")
    for generator in leaves:
        if isinstance(generator, _Generator) and generator._cdata not in _device_generators:
            raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    if name in _PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        raise NotImplementedError(f'"{name}_cuda" not implemented for {tensors[0].dtype}')

    def bare(x):
        if isinstance(x, torch.device) and x.type == NAME:
            return torch.device("cpu")
        return x.held if isinstance(x, OnDevice) else x

    plain, options = tree_map(bare, (args, kwargs))
    if TF32 and name in ("mm", "bmm", "addmm", "baddbmm"):
        plain = (*plain[:-2], *map(_tf32, plain[-2:]))
    if name == "_copy_from":
        plain[1].copy_(plain[0])
        return args[1]
    # Lazy conjugation must work on the held tensors, though the dispatcher has already passed those keys.
    with _restored_keys():
        result = op(*plain, **options)
    if not stays or (name == "copy_" and not isinstance(args[0], OnDevice)):
        return result
    if op._schema.is_mutable:
        given = {id(x.held): x for x in tensors if isinstance(x, OnDevice)}
        if torch.Tag.inplace_view in op.tags or name == "resize_":
            return return_and_correct_aliasing(op, args, kwargs, args[0])
        return tree_map(lambda x: given.get(id(x), x), result)
    # In inference mode, a view of an ordinary tensor is an ordinary tensor.
    ordinary = op.is_view and torch.is_inference_mode_enabled() and not args[0].is_inference()
    with torch.inference_mode(False) if ordinary else nullcontext():
        return tree_map(lambda x: OnDevice(x) if isinstance(x, torch.Tensor) else x, result)


@contextmanager
def _restored_keys():
    key = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(key.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(key.Negative, False),
    ):
        yield


class _GeneratorType(type):
    def __instancecheck__(cls, value):
        return isinstance(value, _Generator)

    def __call__(cls, device="cpu"):
        generator = _Generator()
        if torch.device(device).type == NAME:
            _device_generators[generator._cdata] = generator
        return generator


class _Backend(torch.utils.backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        pass


def install(kind="cuda"):
    """Register the device and return it. ``kind="mps"`` also refuses float64."""
    global NO_DOUBLE
    NO_DOUBLE = kind == "mps"
    if NO_DOUBLE:
        from wedmd_torch.data import checks

        checks.double_device.__code__ = (
            lambda device: torch.device("cpu") if device.type == "gpu" else device
        ).__code__
    if not _libraries:
        torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
        kernels = torch.library.Library("aten", "IMPL")
        for op in (aten.empty.memory_format, aten.empty_strided.default, aten._copy_from.default,
                   aten.tril_indices.default, aten.triu_indices.default,
                   aten.arange.default, aten.arange.start, aten.arange.start_step, aten.eye.default, aten.eye.m,
                   aten.linspace.default, aten.logspace.default, aten.zeros.default, aten.ones.default,
                   aten.full.default, aten.randn.default, aten.randn.generator, aten.rand.default,
                   aten.rand.generator, aten.randperm.default, aten.scalar_tensor.default):  # fmt: skip
            kernels.impl(op, lambda *a, _op=op, **k: _run(_op, *a, **k), "PrivateUse1")
        _libraries.append(kernels)
        torch.Generator = _GeneratorType("Generator", (), {})
        torch.autograd.set_multithreading_enabled(False)
    return torch.device(NAME, 0)
