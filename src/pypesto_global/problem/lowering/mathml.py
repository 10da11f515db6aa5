"""Small tools for MathML as lxml elements. Builders copy their arguments."""

from __future__ import annotations

import copy
import math
from typing import Any

from lxml import etree

NAMESPACE = "{http://www.w3.org/1998/Math/MathML}"
CLOCK = "<time>"  # stands for the model's time among names; no identifier can spell it
Node = Any
RELATIONS = ("lt", "leq", "gt", "geq", "eq", "neq")
LOGIC = ("and", "or", "not", "xor", "implies", "true", "false")
ROUNDINGS = ("floor", "ceiling", "rem", "quotient")
CONSTANTS = {
    "pi": math.pi, "exponentiale": math.e, "infinity": math.inf, "notanumber": math.nan,
    "true": 1.0, "false": 0.0,
}  # fmt: skip
RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in RECIPROCALS.items()}
_DEFAULT = {None: NAMESPACE.strip("{}")}  # libsbml reads no prefixed MathML


def kind(node: Node) -> str:
    """The operator of an application, or else the element's own name."""
    name = etree.QName(node).localname
    return etree.QName(node[0]).localname if name == "apply" else name


def operands(node: Node) -> list[Node]:
    return list(node[1:] if node.tag == f"{NAMESPACE}apply" else node)


def names(node: Node) -> set[str]:
    found = {ci.text.strip() for ci in node.iter(f"{NAMESPACE}ci")}
    urls = [symbol.get("definitionURL", "") for symbol in node.iter(f"{NAMESPACE}csymbol")]
    return found | {CLOCK for url in urls if url.endswith("/time")}


def leaf(value: Node | str | float) -> Node:
    if isinstance(value, str | float | int):
        is_name = isinstance(value, str)
        node = etree.Element(f"{NAMESPACE}{'ci' if is_name else 'cn'}", nsmap=_DEFAULT)
        node.text = value if is_name else repr(value)
        return node
    node = copy.deepcopy(value)
    node.tail = None
    return node


def time() -> Node:
    url = "http://www.sbml.org/sbml/symbols/time"
    node = etree.Element(f"{NAMESPACE}csymbol", encoding="text", definitionURL=url)
    node.text = "time"
    return node


def group(name: str, *children: Node | str | float) -> Node:
    node = etree.Element(f"{NAMESPACE}{name}", nsmap=_DEFAULT)
    node.extend(map(leaf, children))
    return node


def apply(operator: str, *arguments: Node | str | float) -> Node:
    return group("apply", group(operator), *arguments)


def choose(condition: Node, then: Node | str | float, otherwise: Node | str | float) -> Node:
    return group("piecewise", group("piece", then, condition), group("otherwise", otherwise))


def substituted(node: Node, definitions: dict[str, Node]) -> Node:
    """A copy with the definitions put in, those that they use too."""
    holder = group("math", node)
    for ci in list(holder.iter(f"{NAMESPACE}ci")):
        if (name := ci.text.strip()) in definitions:
            others = {key: value for key, value in definitions.items() if key != name}
            ci.getparent().replace(ci, substituted(definitions[name], others))
    return holder[0]


def terms(node: Node, sign: int = 1) -> list[tuple[int, Node]]:
    """The summands, each with its sign."""
    parts = operands(node)
    if kind(node) == "plus":
        return [term for part in parts for term in terms(part, sign)]
    if kind(node) == "minus":
        first = terms(parts[0], sign) if len(parts) == 2 else []
        return first + terms(parts[-1], -sign)
    return [(sign, node)]


def total(summands: list[tuple[int, Node]]) -> Node:
    return apply(
        "plus", 0, *(node if sign > 0 else apply("minus", node) for sign, node in summands)
    )


def literal(node: Node) -> float | None:
    """The value of a number, with or without a sign."""
    if kind(node) == "minus" and len(node) == 2:
        return None if (value := literal(node[1])) is None else -value
    if kind(node) != "cn":
        return None
    parts = [part.strip() for part in node.itertext() if part.strip()]
    is_ratio = node.get("type") == "rational"
    return int(parts[0]) / int(parts[1]) if is_ratio else float("e".join(parts))


def key(node: Node) -> bytes:
    """Equal for formulas that are written alike."""
    parts = [
        (child.tag, "".join(map(str.strip, (child.text or "", child.tail or ""))), len(child))
        for child in leaf(node).iter()
    ]
    return repr(parts).encode()
