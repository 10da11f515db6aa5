"""Makes it visible whether a model's events have fired."""

from __future__ import annotations

import libsbml

from ..reading.sbml import ModelFacts, model_facts


def with_event_flags(facts: ModelFacts) -> tuple[ModelFacts, dict[str, str]]:
    """And the name of each event, by that of the new parameter which it sets from 0 to 1."""
    document, flags = facts.document(), {}
    model = document.getModel()
    for number, event in enumerate(model.getListOfEvents(), start=1):
        name = f"has_fired_{number}"
        while model.getElementBySId(name):
            name += "_"
        flag, assignment = model.createParameter(), event.createEventAssignment()
        flag.setId(name)
        flag.setValue(0.0)
        flag.setConstant(False)
        assignment.setVariable(name)
        assignment.setMath(libsbml.parseL3Formula("1"))
        flags[name] = event.getId() or f"number {number}"
    return model_facts(libsbml.writeSBMLToString(document)), flags
