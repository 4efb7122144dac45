"""Opens an SBML document, and tells the faults that can touch the dynamics from those that cannot."""

import re
from types import ModuleType
from typing import TYPE_CHECKING
from xml.parsers import expat

from ...._errors import ModelError

if TYPE_CHECKING:
    import libsbml

_DEEPEST = 3000  # elements; libSBML recurses
_IGNORED_ELEMENTS = ("annotation", "notes")
_WIDEST = 100  # terms of a sum that libSBML reads at once: it turns them into a chain as deep as they are many
# Attributes whose absence Level 2 gave a meaning.
_HAS_DEFAULT = re.compile(
    r"required attribute '(constant|boundaryCondition|hasOnlySubstanceUnits|fast|reversible|useValuesFromTriggerTime|"
    r"persistent|initialValue|exponent|scale|multiplier)'|attribute '(constant|fast|reversible)' is missing",
    re.IGNORECASE,
)
# Editors declare their layout's package in Level 2 files too, under any prefix. Level 2 has no packages to obey.
_STRAY_PACKAGE = re.compile(r"The L3 package '[^']*' cannot be used in this document")


def _plain_core(text: str) -> str:
    """Check the XML, and return it without notes and annotations, and with long sums in brackets. Lines stay put."""
    data, parser = text.encode(), expat.ParserCreate("utf-8")
    edits: list[tuple[int, int, bytes]] = []  # from, to, and the replacement
    open_elements: list[tuple[str, int, list[tuple[str, int]]]] = []  # name, start, and those of its children
    ignored_depth = 0

    def refuse_entities(*_: object) -> None:
        raise ModelError(
            f"line {parser.CurrentLineNumber}: It defines an XML entity, which SBML never needs. Remove it."
        )

    def start(name: str, _: object) -> None:
        if len(open_elements) > _DEEPEST:
            raise ModelError(f"line {parser.CurrentLineNumber}: It nests over {_DEEPEST:,} deep, the limit. Check it.")
        here = parser.CurrentByteIndex
        if open_elements:
            open_elements[-1][2].append((name, here))
        open_elements.append((name, here, []))
        if name in _IGNORED_ELEMENTS:  # most of a curated file lies in these
            parser.StartElementHandler = start_within_ignored
            parser.EndElementHandler = end_within_ignored

    def start_within_ignored(*_: object) -> None:
        nonlocal ignored_depth
        ignored_depth += 1

    def end_within_ignored(name: str) -> None:
        nonlocal ignored_depth
        if ignored_depth:
            ignored_depth -= 1
            return
        parser.StartElementHandler = start
        parser.EndElementHandler = end
        end(name)

    def end(_: str) -> None:
        name, begin, children = open_elements.pop()
        here = parser.CurrentByteIndex
        if name in _IGNORED_ELEMENTS and data.startswith(b"</" + name.encode(), here):
            after = data.index(b">", here) + 1
            edits.append((begin, after, b"\n" * data.count(b"\n", begin, after)))
        elif name == "apply" and len(children) > _WIDEST and children[0][0] == "plus":
            starts = [place for _, place in children[1::_WIDEST]]
            edits.append((starts[0], starts[0], b"<apply><plus/>"))
            edits.extend((place, place, b"</apply><apply><plus/>") for place in starts[1:])
            edits.append((here, here, b"</apply>"))

    parser.EntityDeclHandler, parser.StartElementHandler, parser.EndElementHandler = refuse_entities, start, end
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        problem = expat.ErrorString(error.code)
        raise ModelError(f"This is not valid SBML (line {error.lineno}): {problem}. The file may be damaged.") from None
    pieces, done = [], 0
    for begin, after, replacement in sorted(edits, key=lambda edit: edit[0]):
        pieces += [data[done:begin], replacement]
        done = after
    return b"".join([*pieces, data[done:]]).decode()


def _is_harmless(sbml: ModuleType, error: "libsbml.SBMLError") -> bool:
    cosmetic = (sbml.InvalidSBOTermSyntax, sbml.InvalidMetaidSyntax, sbml.EmptyListElement, sbml.EmptyListInReaction)
    cosmetic += (
        sbml.EmptyListInKineticLaw,
        sbml.EmptyListOfUnits,
        sbml.IncorrectOrderInModel,
        sbml.IncorrectOrderInReaction,
    )  # type: ignore[assignment]
    return (
        error.getSeverity() < sbml.LIBSBML_SEV_ERROR
        or error.getPackage() not in ("core", "")
        or error.getErrorId() in cosmetic
        or bool(_STRAY_PACKAGE.search(error.getMessage()))
        or bool(_HAS_DEFAULT.search(error.getMessage()))
    )


def read_document(sbml: ModuleType, text: str) -> "libsbml.SBMLDocument":
    """libSBML's checks of consistency are left out: the converter makes those that matter to a run."""
    blank = re.match(r"\s*", text)
    body = re.sub(r"^<\?xml.*?\?>", "", text.lstrip(), count=1)
    document = sbml.readSBMLFromString(
        '<?xml version="1.0" encoding="UTF-8"?>' + _plain_core((blank[0] if blank else "") + body)
    )
    for error in map(document.getError, range(document.getNumErrors())):
        if not _is_harmless(sbml, error):
            raise ModelError(f"This is not valid SBML (line {error.getLine()}): {' '.join(error.getMessage().split())}")
    if document.getModel() is None:
        raise ModelError("The SBML file holds no model. Export it again.")
    return document
