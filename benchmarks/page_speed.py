"""How long the page's server takes to answer an edited gain and a moved slider."""

from __future__ import annotations

import time
from collections.abc import Callable

from benchmarks.measure import table
from mimo_pid import load_pid, load_plant
from mimo_pid.page import controllers
from mimo_pid.page.exchange import PageRequest, Parts
from mimo_pid.page.shelf import Shelf

PLANTS = ("wood_berry", "vinante_luyben", "wardle_wood")


def answered(action: Callable[[PageRequest], Parts], shelf: Shelf, **fields: object) -> tuple[dict, str]:
    """The first part of an answer, and the seconds until the first and the last."""
    began = time.process_time()
    parts = [
        (part, time.process_time() - began) for part in action(PageRequest(fields, shelf, lambda _: None))
    ]
    return parts[0][0], f"{parts[0][1]:.2f} ({parts[-1][1]:.2f})"


def main() -> None:
    shelf, rows = Shelf(), []
    for name in (PLANTS[0], *PLANTS):  # the first run only loads the libraries
        plant = shelf.put(load_plant(name), name)
        _, edited = answered(
            controllers.check, shelf, plant=plant, controller=shelf.put(load_pid(f"{name}:BLT"), "BLT")
        )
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
        "both are searched.\n"
    )
    header = ["Plant", "Edited gain", "First design", "Ms 1.6", "Half the noise", "80 % loads", "20 % loads"]
    print(table(header, rows[1:]))


if __name__ == "__main__":
    main()
