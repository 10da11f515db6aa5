"""The parts of a lowered SBML model, by the role that each plays in its equations."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

from ..lowering import mathml
from ..lowering.mathml import Node
from ..reading.sbml import elements, parse_xml


class Species(NamedTuple):
    compartment: str
    is_amount: bool  # Else its name stands for its concentration.
    has_initial_amount: bool
    reacts: bool
    conversion_factor: str | None


class Share(NamedTuple):
    """Of a species in a reaction."""

    reaction: str
    sign: int
    stoichiometry: str | float


class SbmlModel:
    def __init__(self, text: str) -> None:
        model = next(elements(parse_xml(text), "model"))
        self.initial = _formulas(model, "initialAssignment", "symbol")
        self.rules = _formulas(model, "assignmentRule", "variable")
        self.rate_rules = _formulas(model, "rateRule", "variable")
        self.has_algebraic_rules = model.find(".//{*}algebraicRule/{*}math/*") is not None
        self.events = [e for e in elements(model, "event") if formula_in(e, "trigger") is not None]
        self.values: dict[str, float] = {}  # what the attributes give each quantity at the start
        self.species: dict[str, Species] = {}
        self.shares: dict[str, list[Share]] = defaultdict(list)
        parameters = list(model.iterfind("{*}listOfParameters/*"))
        self.values |= {p.get("id"): float(p.get("value", math.nan)) for p in parameters}
        self.values |= {
            c.get("id"): float(c.get("size", 1)) for c in elements(model, "compartment")
        }
        self._read_species(model)
        self._read_reactions(model)
        changed = {name for event in self.events for name in assignments_of(event)}
        changed |= self.species.keys() | self.rate_rules.keys()
        changed -= self.rules.keys()
        self.state_ids = tuple(name for name in self.values if name in changed)
        defined = changed | self.rules.keys() | self.initial.keys()
        self.plain_parameters = [
            p.get("id")
            for p in parameters
            if p.get("constant") == "true" and p.get("id") not in defined
        ]
        self.names_in_dynamics = mathml.names(model) | {
            species.conversion_factor for species in self.species.values()
        }

    def _read_species(self, model: Node) -> None:
        points = {
            compartment.get("id")
            for compartment in elements(model, "compartment")
            if float(compartment.get("spatialDimensions", 3)) == 0
        }
        for entry in elements(model, "species"):
            name, place, amount = (entry.get(key) for key in ("id", "compartment", "initialAmount"))
            value = float(amount or entry.get("initialConcentration", 0))
            self.values[name] = 0.0 if math.isnan(value) and amount is None else value
            self.species[name] = Species(
                place,
                entry.get("hasOnlySubstanceUnits") == "true" or place in points,
                amount is not None,
                "true" not in (entry.get("boundaryCondition"), entry.get("constant")),
                entry.get("conversionFactor") or model.get("conversionFactor"),
            )

    def _read_reactions(self, model: Node) -> None:
        self.laws: dict[str, Node | None] = {}
        for number, reaction in enumerate(elements(model, "reaction")):
            name = reaction.get("id", f"<reaction {number}>")
            self.laws[name] = formula_in(reaction, "kineticLaw")
            for side, sign in (("Reactants", -1), ("Products", 1)):
                for entry in reaction.iterfind(f"{{*}}listOf{side}/*"):
                    count = float(entry.get("stoichiometry", 1))
                    if entry.get("id"):
                        self.values[entry.get("id")] = count
                    self.shares[entry.get("species")].append(
                        Share(name, sign, entry.get("id", count))
                    )


def formula_in(holder: Node, tag: str) -> Node | None:
    return holder.find(f"{{*}}{tag}/{{*}}math/*")


def assignments_of(event: Node) -> dict[str, Node]:
    return _formulas(event, "eventAssignment", "variable")


def _formulas(root: Node, tag: str, attribute: str) -> dict[str, Node]:
    """SBML lets a formula be missing, and its holder then does nothing."""
    found = {holder.get(attribute): holder.find("{*}math/*") for holder in elements(root, tag)}
    return {name: formula for name, formula in found.items() if formula is not None}
