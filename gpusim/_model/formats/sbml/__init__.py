"""SBML and Antimony. What is not a jump process is refused by name; nothing that touches the dynamics is dropped."""

from collections.abc import Collection

from ...._errors import ModelError, import_extra
from ..importing import Imported, Options
from .converting import Converter
from .document import read_document


def from_sbml(text: str, options: Options, counted: Collection[str]) -> Imported:
    """`counted` are the species whose initial counts the user gives."""
    libsbml = import_extra("libsbml", "sbml", "Reading SBML")
    document = read_document(libsbml, text)
    return Converter(libsbml, document, options, counted).convert()


def from_antimony(text: str, options: Options, counted: Collection[str]) -> Imported:
    antimony = import_extra("antimony", "sbml", "Reading Antimony")
    antimony.clearPreviousLoads()
    if antimony.loadAntimonyString(text) < 0:
        try:
            problem = antimony.getLastError()
        except UnicodeDecodeError as error:  # its message quotes one byte of a longer character
            problem = error.object.decode(errors="replace")
        raise ModelError(f"This is not valid Antimony: {problem}")
    return from_sbml(antimony.getSBMLString(antimony.getMainModuleName()), options, counted)
