"""Folding a traced graph: constants are computed once, and each chain of affine operations becomes one.

In a small model every operation costs about a microsecond whatever it does, and most of them only reshape,
scale and add. Folding leaves about a third.
"""

from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Interpreter, Node
from torch.fx.node import map_arg

# A Jacobian takes one backward pass for each number of the output.
_LARGEST_MATRIX, _LARGEST_OUTPUT = 30_000, 1000
_SHAPE_ONLY = {"ones_like", "zeros_like", "new_zeros", "new_ones", "full_like", "new_full"}
_AFFINE = {
    *(
        "view",
        "_unsafe_view",
        "expand",
        "squeeze",
        "unsqueeze",
        "t",
        "transpose",
        "permute",
        "alias",
        "detach",
    ),
    *("clone", "slice", "select", "flip", "cat", "stack", "slice_backward", "select_backward"),
    *("index_select", "index_add", "add", "sub", "rsub", "neg", "sum", "mean"),
}
_AFFINE_IN_ONE = {"mul", "mm", "mv", "dot", "bmm"}
_aten = torch.ops.aten


def _name(node: Node) -> str:
    return str(getattr(node.target, "_opname", ""))


def fold(module: GraphModule, point: Tensor) -> None:
    """Rewrite `module` in place. A graph that writes into its tensors is left as it is."""
    for node in module.graph.find_nodes(op="call_function", target=_aten.squeeze_.dim):
        node.target = _aten.squeeze.dim
    if not any(_name(node).endswith("_") for node in module.graph.nodes):
        _Folder(module, point).run()
    module.graph.eliminate_dead_code()
    module.recompile()


class _Folder:
    def __init__(self, module: GraphModule, point: Tensor) -> None:
        self._module, self._graph = module, module.graph
        interpreter = Interpreter(module, garbage_collect_values=False)
        with torch.no_grad():
            interpreter.run(point)
        self._values: dict[Node, Any] = interpreter.env
        self._order = {node: index for index, node in enumerate(self._graph.nodes)}
        self._varying: set[Node] = set()
        for node in self._order:
            inherits = _name(node) not in _SHAPE_ONLY and not self._varying.isdisjoint(node.all_input_nodes)
            if node.op == "placeholder" or inherits:
                self._varying.add(node)
        self._affine = {node for node in self._varying if self._is_affine(node)}

    def _is_affine(self, node: Node) -> bool:
        inputs = [one for one in node.all_input_nodes if one in self._varying]
        if not all(getattr(self._values.get(one), "dtype", None) == torch.float64 for one in (node, *inputs)):
            return False
        name = _name(node)
        varying = [isinstance(one, Node) and one in self._varying for one in node.args[:2]]
        return bool(
            name in _AFFINE
            or (name in _AFFINE_IN_ONE and sum(varying) == 1)
            or (name == "div" and varying == [True, False] and not node.kwargs)
            or (name == "pow" and node.args[1] == 1)
        )

    def run(self) -> None:
        replacements = {}
        for node in self._order:
            with self._graph.inserting_before(node):
                if node not in self._varying:
                    if node.op == "call_function" and isinstance(self._values[node], Tensor):
                        replacements[node] = self._constant(self._values[node])
                elif node in self._affine and not self._affine.issuperset(node.users):
                    replacements[node] = self._collapse(node)
                    self._affine.remove(node)
        for node, replacement in replacements.items():
            if replacement is not node:
                node.replace_all_uses_with(replacement)

    def _constant(self, value: Tensor) -> Node:
        name = f"folded_{len(self._module._buffers)}"
        self._module.register_buffer(name, value.detach().contiguous())
        return self._graph.get_attr(name)

    def _chain(self, end: Node) -> tuple[list[Node], list[Node]]:
        """The affine operations that lead to `end`, and the varying values that they start from."""
        seen, pending = {end}, [end]
        while pending:
            fresh = (self._varying & set(pending.pop().all_input_nodes)) - seen
            seen |= fresh
            pending += fresh & self._affine
        ordered = sorted(seen, key=self._order.__getitem__)
        return [one for one in ordered if one in self._affine], [one for one in ordered if one not in self._affine]

    def _collapse(self, end: Node) -> Node:
        """`end` as b + Σ A_i x_i over the starts x_i of its chain, if that is cheaper."""
        steps, starts = self._chain(end)
        inputs, output = [self._values[start] for start in starts], self._values[end]
        size = output.numel() * sum(map(torch.numel, inputs))
        if len(steps) <= len(starts) or not 0 < size <= _LARGEST_MATRIX or output.numel() > _LARGEST_OUTPUT:
            return end

        def evaluate(*arguments: Tensor) -> Tensor:
            known = self._values | dict(zip(starts, arguments, strict=True))
            for step in steps:
                call: Any = _aten.alias.default if _name(step) == "detach" else step.target
                known[step] = call(*map_arg(step.args, known.__getitem__), **map_arg(step.kwargs, known.__getitem__))
            return known[end].reshape(-1)

        zeros = tuple(torch.zeros_like(one) for one in inputs)
        offset = evaluate(*zeros)
        jacobians = torch.func.jacrev(evaluate, argnums=tuple(range(len(zeros))))(*zeros)
        matrices = [one.reshape(len(offset), -1) for one in jacobians]
        if all(one.shape == output.shape for one in inputs) and all(map(_is_diagonal, matrices)):
            total = self._constant(offset.view(output.shape))
            for start, matrix in zip(starts, matrices, strict=True):
                factor = self._constant(matrix.diagonal().reshape(output.shape))
                total = self._graph.call_function(_aten.addcmul.default, (total, factor, start))
            return total
        if len(steps) <= len(starts) + sum(one.dim() != 1 for one in (output, *inputs)):
            return end
        total = self._constant(offset)
        for start, value, matrix in zip(starts, inputs, matrices, strict=True):
            flat = start if value.dim() == 1 else self._graph.call_function(_aten.reshape.default, (start, [-1]))
            total = self._graph.call_function(_aten.addmv.default, (total, self._constant(matrix), flat))
        return total if output.dim() == 1 else self._graph.call_function(_aten.view.default, (total, [*output.shape]))


def _is_diagonal(matrix: Tensor) -> bool:
    return bool(matrix.count_nonzero() == matrix.diagonal().count_nonzero())
