"""The right side of a nonlinear formula, and what a pass sums of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigreg.design.block import DesignBlock
from bigreg.errors import FormulaError, ModelError, listed, quoted
from bigreg.formula.arithmetic import ArithmeticParser
from bigreg.formula.derivatives import derivative
from bigreg.formula.design import Design, Variable
from bigreg.formula.evaluate import evaluate
from bigreg.formula.nodes import Call, Column, Learnt, Node, Number, columns_of, key_of
from bigreg.formula.parser import Parser, TermSum
from bigreg.formula.tokens import Token
from bigreg.inference.sandwich import factor_of_rows
from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import triangular
from bigreg.saving.design import dump_node, read_node


class CurveParser(Parser):
    """Reads the right side as arithmetic. Each part that holds no parameter becomes a role of the design."""

    parameters: Sequence[str] = ()

    def right_side(self) -> TermSum:
        tree = ArithmeticParser(self._tokens, self._name).expression()
        self._tokens.expect("end", "an operator")
        if unused := [name for name in self.parameters if name not in columns_of(tree)]:
            raise ModelError(f"start= names {listed(unused)}, which the formula does not use.")
        self._settings["curve"] = dump_node(self._with_roles(tree))
        return TermSum()

    def _name(self, token: Token) -> Column:
        if token.value not in self.parameters:
            try:
                return self._column(token)
            except FormulaError as error:
                raise FormulaError(f"{error}\nA parameter needs a value in start=.") from None
        if token.value in self._scope.columns:
            raise self._tokens.error(f"{quoted(token.value)} is a column too. Rename the parameter.", token)
        return Column(token.value)

    def _with_roles(self, node: Node) -> Node:
        names = columns_of(node)
        if not names:
            return Number(float(evaluate(node, lambda _: np.nan)))
        if set(names).isdisjoint(self.parameters):
            known = {variable.key: role for role, variable in self._roles.items()}
            role = known.get(key_of(node), f"input{len(known)}")
            shown = node.name if isinstance(node, Column) else key_of(node).replace("`", "")
            self._roles[role] = Variable(shown, (node,))
            return Column(role)
        if isinstance(node, Column):
            return Column(f"parameter{self.parameters.index(node.name)}")
        if isinstance(node, Learnt):
            raise FormulaError(f"a parameter cannot stand inside {node.function}().")
        if not isinstance(node, Call):
            raise FormulaError(f"a parameter cannot stand inside {quoted(key_of(node).replace('`', ''))}.")
        return Call(node.function, tuple(map(self._with_roles, node.arguments)))


@dataclass(frozen=True)
class Triangle:
    """The triangular factor of the weighted rows [J, r], where J is the Jacobian and r the residuals."""

    upper: Floats

    def __add__(self, other: Triangle) -> Triangle:
        both = np.vstack([self.upper, other.upper])
        return Triangle(triangular(both) if np.isfinite(both).all() else both[:1] * np.nan)


class Curve:
    """The prediction and its derivatives, as trees in `parameter0`, … and the roles `input0`, …"""

    def __init__(self, design: Design, size: int) -> None:
        self.tree, self.names = read_node(design.settings["curve"]), [f"parameter{j}" for j in range(size)]
        self.slopes = [derivative(self.tree, name) for name in self.names]
        self._keys = {role: variable.key for role, variable in design.roles.items()}

    def factor(self, theta: Floats, block: DesignBlock) -> Triangle:
        """What a block adds to the problem at these parameters. It is NaN outside the curve's domain."""
        rows, table = block.rows, np.empty((len(theta) + 1, block.rows.size))
        values = {role: rows.product(key) for role, key in self._keys.items()}
        values.update(zip(self.names, theta, strict=True))
        for target, tree in zip(table, [*self.slopes, self.tree], strict=True):
            target[:] = evaluate(tree, lambda leaf: values[leaf.name])
        np.subtract(block.y, table[-1], out=table[-1])
        if (weight := rows.weight) is not None:
            table *= np.sqrt(weight)
        if not np.abs(table).max() < 1e140:
            return Triangle(np.full((1, len(table)), np.nan))
        return Triangle(factor_of_rows(table.T))
