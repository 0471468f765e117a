"""A diagram closed around a plant, and the paths between its signals.

The plant gives y = G u + Gd d, and the equations read y + n. A path's input adds to a signal, so u is also a
load at the plant's inputs, and y a disturbance at its outputs. The equations do not see that load: a
predictor that reads u reads what was commanded.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import InputError, located, suggestion
from ...models import Array, Plant, Scaling
from ...models.diagram import check_signals, reads_loads
from ...models.signal_graph import Connection, SignalGraph, parse_equations, reached_from, signal_sizes
from ...options import find_signal, matching_signals
from ...results import printable

# Names that no equation can have.
PLANT, LOAD_MODEL, MEASURED, COMMANDED = "<G>", "<Gd>", "<y>", "<commanded>"
HALVES = {"y1": "<y1>", "y2": "<y2>"}


@dataclass(frozen=True)
class SignalPath:
    """From inputs that add to the signals by `into` to the sums `out` of signals, with some signals `opened`.

    The matrices are kept as tuples, so that equal paths are computed once.
    """

    into: tuple[tuple[float, ...], ...]
    out: tuple[tuple[float, ...], ...]
    opened: frozenset[str] = frozenset()

    @classmethod
    def of(cls, into: Array, out: Array, opened: frozenset[str] = frozenset()) -> SignalPath:
        """From the matrices, each with a row for each of the path's signals."""
        return cls(tuple(map(tuple, into.tolist())), tuple(map(tuple, out.tolist())), opened)

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        """`into` as columns, and `out` as rows."""
        return np.array(self.into).T, np.array(self.out)

    @property
    def shape(self) -> tuple[int, int]:
        """Outputs, inputs."""
        return len(self.out), len(self.into)


def is_cascade(terms: Sequence[Connection]) -> bool:
    """Whether the equations read y1, the inner half of the plant's outputs."""
    return any(term.source == "y1" for term in terms)


class Circuit:
    """The signals of the equations and of the plant.

    `shapes` are the blocks' sizes, as far as they are stated.
    """

    def __init__(
        self,
        plant: Plant,
        equations: Sequence[str],
        shapes: Mapping[str, tuple[int, int] | None],
        scales: Scaling,
    ) -> None:
        self.plant, self.scales, self.own = plant, scales, parse_equations(equations)
        check_signals(self.own, list(shapes))
        self.cascade = is_cascade(self.own)
        self.has_loads = plant.load_model is not None and not any(term.target == "d" for term in self.own)
        self.has_noise = not any(term.target == "n" for term in self.own)
        sizes = self._sizes({name: shape for name, shape in shapes.items() if shape})
        inside = {"y": MEASURED, "u": COMMANDED}
        terms = [
            term._replace(
                target=inside.get(term.target, term.target), source=inside.get(term.source, term.source)
            )
            for term in self.own
        ]
        terms += [Connection("u", 1.0, "", COMMANDED), Connection("y", 1.0, PLANT, "u")]
        terms.append(Connection(MEASURED, 1.0, "", "y"))
        if self.has_noise:
            terms.append(Connection(MEASURED, 1.0, "", "n"))
        if self.has_loads:
            terms.append(Connection("y", 1.0, LOAD_MODEL, "d"))
        if self.cascade:
            terms += [Connection(name, 1.0, block, MEASURED) for name, block in HALVES.items()]
        self.graph = SignalGraph(terms, sizes)
        self._check_blocks(shapes)

    def shape_of(self, block: str) -> tuple[int, int]:
        """A block's size, from the signals around it."""
        sizes = self.graph.sizes
        found = {(sizes[term.target], sizes[term.source]) for term in self.graph.terms if term.block == block}
        if len(found) > 1:
            raise InputError(
                f"The block {block} stands between signals of different sizes. Give each use its own."
            )
        return found.pop()

    @cached_property
    def halves(self) -> dict[str, Plant]:
        """The blocks that split a cascade's outputs."""
        if not self.cascade:
            return {}
        rows = np.eye(self.plant.shape[0])
        return dict(zip(HALVES.values(), map(Plant, np.split(rows, [self.graph.sizes["y1"]])), strict=True))

    def opened(self, signals: frozenset[str]) -> SignalGraph:
        """The graph in which these signals reach nothing. Opening y cuts the measurement."""
        cut = {MEASURED if name == "y" else name for name in signals}
        return SignalGraph([term for term in self.graph.terms if term.source not in cut], self.graph.sizes)

    def path(self, source: str, to: str, opened: Sequence[str] = (), scaled: bool = False) -> SignalPath:
        """From a signal or a list of them, as "u, d", to sums of signals, as "r - y" or "y[0], u"."""
        with located("from"):
            into = self._rows(source, scaled, is_input=True)
        with located("to"):
            out = self._rows(to, scaled, is_input=False)
        for name in opened:
            if name not in self.names:
                raise InputError(
                    f"open: There is no signal '{printable(name)}'. {suggestion(name, self.names)}"
                )
        return SignalPath.of(into, out, frozenset(opened))

    def touched(self, matrix: Array) -> list[str]:
        """The signals that these rows involve."""
        return [name for name, place in self.graph.places.items() if matrix[:, place].any()]

    @property
    def names(self) -> list[str]:
        """The signals that users can name."""
        return [name for name in self.graph.sizes if name not in (MEASURED, COMMANDED)]

    @property
    def followed(self) -> str:
        """The outputs that r is the set point of."""
        return "y2" if self.cascade else "y"

    def _rows(self, text: str, scaled: bool, is_input: bool) -> Array:
        rows = []
        for part in re.split(r",(?![^\[]*\])", text) if not self._is_plant_signal(text) else [text]:
            words = (
                [part.strip()]
                if self._is_plant_signal(part)
                else re.findall(r"[+-]?(?:\[[^\]]*\]|[^+\-\[])+", part.strip())
            )
            terms = [self._term(word.strip(), scaled, is_input) for word in words]
            if len({len(term) for term in terms}) != 1:
                raise InputError(
                    f"'{printable(part.strip()[:60])}' is no sum of signals of one size. Write such as r - y."
                )
            rows.append(np.sum(terms, axis=0))
        return np.vstack(rows)

    def _is_plant_signal(self, text: str) -> bool:
        return text.strip() not in self.names and text.strip() in (*self.plant.inputs, *self.plant.outputs)

    def _term(self, word: str, scaled: bool, is_input: bool) -> Array:
        sign = -1.0 if word.startswith("-") and not self._is_plant_signal(word) else 1.0
        word = word if self._is_plant_signal(word) else word.lstrip("+-").strip()
        name, bracket, index = word.removesuffix("]").partition("[")
        if word not in self.names and name.strip() not in self.names:
            for signal, labels in (("y", self.plant.outputs), ("u", self.plant.inputs)):
                if matching_signals(word, labels):
                    name, bracket, index = signal, "[", word
                    break
            else:
                known = [*self.names, *self.plant.outputs, *self.plant.inputs]
                mend = "The plant has no Gd." if word == "d" else suggestion(word, known)
                raise InputError(f"There is no signal '{printable(word[:60])}'. {mend}")
        rows, labels, sizes = self._signal(name.strip())
        if scaled:
            rows = rows * (sizes if is_input else 1 / sizes)[:, None]
        return sign * (rows[[find_signal(index.strip(), labels)]] if bracket else rows)

    def _signal(self, name: str) -> tuple[Array, Sequence[str], Array]:
        """Its rows in the vector of signals, the names of its entries, and their scales."""
        graph, size, p = self.graph, self.graph.sizes[name], self.plant.shape[0]
        if name == "u":
            return graph.picker([name]), self.plant.inputs, self.scales.inputs
        of_outputs = {"y": slice(None), "r": slice(p - size, None)}
        of_outputs |= {"n": slice(None)} if self.has_noise else {}
        of_outputs |= {"y1": slice(size), "y2": slice(p - size, None)} if self.cascade else {}
        if name not in of_outputs:
            return graph.picker([name]), [f"{name}[{k}]" for k in range(size)], np.ones(size)
        part = of_outputs[name]
        # The halves of a cascade are the plant's own outputs, without the noise.
        rows = graph.picker(["y"])[part] if name in HALVES else graph.picker([name])
        return rows, self.plant.outputs[part], self.scales.outputs[part]

    def _sizes(self, shapes: dict[str, tuple[int, int]]) -> dict[str, int]:
        (p, m), terms = self.plant.shape, self.own
        known = {"u": m, COMMANDED: m, "y": p, MEASURED: p, "r": p} | ({"n": p} if self.has_noise else {})
        if self.cascade:
            if p <= m:
                raise InputError(
                    "A cascade reads y1 and y2, but the plant has no more outputs than inputs. Add the "
                    "intermediate ones first."
                )
            known |= {"y1": p - m, "y2": m, "r": m}
        if self.has_loads:
            known["d"] = len(self.plant.Gd[0])
        elif reads_loads(terms):
            raise InputError("The equations read the loads d, but the plant has no Gd. Add one.")
        sizes = signal_sizes(terms, shapes, known)
        for term in terms * 2:  # a block that nothing else sizes is square
            for ours, theirs in ((term.target, term.source), (term.source, term.target)):
                if ours not in sizes and theirs in sizes:
                    sizes = signal_sizes(terms, shapes, sizes | {ours: sizes[theirs]})
        if unknown := {term.target for term in terms} - sizes.keys():
            raise InputError(f"The signal {min(unknown)} is not connected to the plant. Remove it.")
        return sizes

    def _check_blocks(self, shapes: Mapping[str, object]) -> None:
        drives_u = reached_from(["u"], self.own, backward=True)
        driven = reached_from(["r", "y", "y1", "y2", "d"], self.own)
        for name in shapes:
            if not any(
                term.block == name and term.target in drives_u and term.source in driven for term in self.own
            ):
                raise InputError(
                    f"The block {name} lies on no way to u, so it affects nothing. Use it in an equation, "
                    "or remove it."
                )
