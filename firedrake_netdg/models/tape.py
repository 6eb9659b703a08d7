"""Results that pyadjoint cannot differentiate, which it would otherwise take for constants."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
from pyadjoint import Block, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..errors import NetworkError
from ..parallel import anywhere


def mark_as_opaque(result: fd.Function, inputs: Iterable[object], name: str, remedy: str) -> None:
    """Make a replay or a derivative raise if it leads through `result`, and only then."""
    functions = [f for f in inputs if isinstance(f, fd.Function)]
    if annotate_tape() and functions:
        block = _Opaque(f"pyadjoint cannot differentiate or replay {name}. {remedy}", functions)
        get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())


class _Opaque(Block):
    def __init__(self, message: str, inputs: list[fd.Function]) -> None:
        super().__init__()
        self._message, self._values = message, [f.copy(deepcopy=True) for f in inputs]
        for function in inputs:
            self.add_dependency(function)

    def recompute_component(
        self, inputs: list[fd.Function], output: BlockVariable, *_: object
    ) -> fd.Function:
        changed = any(
            not np.array_equal(now.data_ro, then.data_ro)
            for new, old in zip(inputs, self._values, strict=True)
            for now, then in zip(new.dat, old.dat, strict=True)
        )
        if anywhere(inputs[0].comm, changed):
            raise NetworkError(self._message)
        return output.saved_output

    def evaluate_adj_component(self, *_: object, **__: object) -> None:
        raise NetworkError(self._message)

    evaluate_tlm_component = evaluate_hessian_component = evaluate_adj_component
