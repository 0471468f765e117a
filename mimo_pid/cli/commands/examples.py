"""mimo-pid examples"""

from __future__ import annotations

from typing import Annotated

import typer

from ...errors import InputError
from ..common import Json, Out, answer


def command(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="The example to show.")] = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """List the bundled plants, or show one; --out saves it."""
    from ...files import examples
    from ...files.catalog import load_example

    if name is None:
        if out is not None:
            raise InputError(
                "--out saves one example. Name it: mimo-pid examples wood_berry --out plant.toml"
            )
        answer(examples, as_json=as_json)
    answer(lambda: load_example(name), inputs=[name], as_json=as_json, out=out)
