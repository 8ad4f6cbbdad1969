"""Triton without a GPU: its interpreter, fit for tests, and its compiler for an H100."""

import types

import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.runtime import interpreter


def hurry_the_interpreter():
    """It patches the whole language again at every call of a kernel function; once is enough."""
    patch, patched = interpreter._patch_lang, set()

    def call(self, *arguments, **named):
        if self.fn.__module__ not in patched and self.fn.__module__.startswith("triton"):
            patch(self.fn)
            patched.add(self.fn.__module__)
        return self.rewrite()(*arguments, **named)

    interpreter.InterpretedFunction.__call__ = call


def let_constants_lead():
    """In the interpreter, a constant times a block would be a constant that holds a block."""

    def deferring(operator):
        return lambda a, b: NotImplemented if isinstance(b, tl.tensor) else operator(a, b)

    for name in ("__add__", "__sub__", "__mul__", "__truediv__"):
        setattr(tl.constexpr, name, deferring(getattr(tl.constexpr, name)))


def allow_new_numpy():
    """Triton 3.6 takes an array of one number for that number, which numpy 2.4 refuses."""
    patch = interpreter._patch_lang_tensor

    def patched(tensor, scope):
        patch(tensor, scope)
        scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))

    interpreter._patch_lang_tensor = patched


def aim_at_an_h100():
    """Let kernels compile for sm_90 with no card."""
    driver = types.SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", 90, 32),
    )
    triton.runtime.driver.set_active(driver)
