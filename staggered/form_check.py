"""Two mistakes in a form on a split, which DOLFINx would answer with wrong numbers or a crash."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_type

from brinkflow.core.arrays import Flags, Ints
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import Comm, reduce

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


def check_form(
    comm: Comm,
    form: ufl.Form,
    subdomains: Mapping[str, list[tuple[int, Ints]]],
    regions: Mapping[ufl.Mesh, Flags],
) -> None:
    """Refuse a mixture of the split's measures and others, and a function that is integrated
    outside its region. Collective.

    Args:
        subdomains: The subdomain data of the split's "dx", "ds" and "dS".
        regions: For each region's domain, whether each subcell of the split is in it.
    """
    outside = 0
    for integral_type, kind in _MEASURES.items():
        integrals = form.integrals_by_type(integral_type)
        own = [each for each in integrals if each.subdomain_data() is subdomains[kind]]
        if own and len(own) < len(integrals):
            raise InputError(
                f"it has the split's {kind} beside another. Take all its measures from the split's "
                "regions and facets, such as split.whole.dx and split.whole.boundary().ds.",
                "form",
            )
        for integral in own:
            _, entities = subdomains[kind][integral.subdomain_id()]
            for expression, subcells in _sides(integral.integrand(), kind, entities):
                for function in extract_type(expression, ufl.classes.FormArgument):
                    inside = regions.get(function.ufl_function_space().ufl_domain())
                    if inside is not None:
                        outside += int(np.count_nonzero(~inside[subcells]))
    if reduce(comm, outside):
        raise InputError(
            "a function is integrated outside its region. Give each term the region of its "
            'functions. On A.interface(B), ds and the side "+" are in A, and "-" is in B.',
            "form",
        )


def _sides(integrand: Any, kind: str, entities: Ints) -> Iterator[tuple[Any, Ints]]:
    """Parts of an integrand, each with the subcells in which it is evaluated."""
    if kind == "dx":
        yield integrand, entities
    elif kind == "ds":
        yield integrand, entities[::2]
    else:
        for restricted in extract_type(integrand, ufl.classes.Restricted):
            first = 0 if restricted.side() == "+" else 2
            yield restricted, entities[first::4]
