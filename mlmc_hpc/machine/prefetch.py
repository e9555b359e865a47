"""A hint with which a kernel lets the memory work while it computes."""

from typing import Any

from mlmc_hpc.machine.jit import Deferred, load_numba


def _intrinsic() -> Any:
    types = load_numba().types
    from llvmlite import ir
    from numba.core.cgutils import get_or_insert_function
    from numba.extending import intrinsic

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, integer, integer, integer])
        hint = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        builder.call(hint, [address, integer(0), integer(2), integer(1)])  # data to read, into L2
        return context.get_dummy_value()

    return intrinsic(lambda typing, array, at: (types.void(array, types.intp), generate))


prefetch = Deferred(_intrinsic, _intrinsic)
"""prefetch(array, at) starts to fetch that element's cache line. It may lie beyond the array."""
