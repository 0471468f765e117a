"""How long the page's server takes to answer an edited gain and a moved slider."""

from __future__ import annotations

import time
from collections.abc import Callable

from benchmarks.measure import table
from mimo_pid import identify, load_pid, load_plant
from mimo_pid.page import controllers
from mimo_pid.page.exchange import PageRequest, Parts
from mimo_pid.page.shelf import Shelf

PLANTS = ("wood_berry", "vinante_luyben", "wardle_wood")
FITTED = "fit of column_test"


def answered(action: Callable[[PageRequest], Parts], shelf: Shelf, **fields: object) -> tuple[dict, str]:
    """The whole answer, and the seconds until its first part and its last."""
    began = time.process_time()
    parts = [
        (part, time.process_time() - began) for part in action(PageRequest(fields, shelf, lambda _: None))
    ]
    return {key: x for part, _ in parts for key, x in part.items()}, f"{parts[0][1]:.2f} ({parts[-1][1]:.2f})"


def main() -> None:
    shelf, rows = Shelf(), []
    cases = [(name, load_plant(name), load_pid(f"{name}:BLT")) for name in PLANTS]
    cases.append((FITTED, identify("column_test").plant, load_pid("wood_berry:BLT")))
    for name, model, gains in (cases[0], *cases):  # the first run only loads the libraries
        plant = shelf.put(model, name)
        _, edited = answered(controllers.check, shelf, plant=plant, controller=shelf.put(gains, "BLT"))
        first, anew = answered(controllers.tune, shelf, plant=plant)
        moves = ({"ms": 1.6}, {"mq": first["noise_gain"] / 2}, {"load_weight": 0.8}, {"load_weight": 0.2})
        sliders = [
            answered(controllers.tune, shelf, plant=plant, last=first["controller"], **move)[1]
            for move in moves
        ]
        rows.append([name, edited, anew, *sliders])
    shelf.close()
    print(
        "## The page\n\n"
        "CPU seconds in the server on 2x2 plants, without the browser's drawing, until the verdict and the "
        "responses are sent. In parentheses: until the tables are sent too. The edited gains are BLT's. Each "
        "slider goes on from the first design. Below half the weight on loads the cost has two optima, and "
        "both are searched. On the fit, a slider first sends a draft for the model alone, and the design "
        "that is proved over its uncertainty comes just before the tables.\n"
    )
    header = ["Plant", "Edited gain", "First design", "Ms 1.6", "Half the noise", "80 % loads", "20 % loads"]
    print(table(header, rows[1:]))


if __name__ == "__main__":
    main()
