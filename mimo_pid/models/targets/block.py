"""A vendor's PID block, and the law that it computes from the values typed into it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from ...errors import InputError, suggestion
from ...results import Block, Result, Table, Text, printable
from ..arrays import number_in

TypedValue: TypeAlias = float | bool | str
Form: TypeAlias = Literal["parallel", "standard", "series", "series-derivative"]
Quantity: TypeAlias = Literal[
    "gain", "integral", "derivative", "filter_time", "filter_ratio", "setpoint_p", "setpoint_d", "sample_time"
]


class LoopLaw(NamedTuple):
    """One entry of a PID matrix: u = kp (b r - y) + ki/s (r - y) + kd s/(tf s + 1) (c r - y)."""

    kp: float
    ki: float
    kd: float
    tf: float
    b: float
    c: float

    def scaled(self, gain: float, time: float) -> LoopLaw:
        """The law with its gains multiplied by `gain`, and its times by `time`."""
        return LoopLaw(
            self.kp * gain, self.ki * gain / time, self.kd * gain * time, self.tf * time, self.b, self.c
        )


@dataclass(frozen=True)
class BlockOption:
    """A position of a switch, and what it fixes. None leaves that to the other parameters."""

    value: TypedValue
    form: Form | None = None
    action: Literal["reverse", "direct"] | None = None
    setpoint_p: float | None = None
    setpoint_d: float | None = None
    integrates: bool | None = None

    @property
    def fixed(self) -> dict[str, Any]:
        """The quantities that it fixes."""
        return {key: value for key, value in vars(self).items() if key != "value" and value is not None}


@dataclass(frozen=True)
class BlockParameter:
    """Something to type: a number that `sets` a quantity, or a switch with `options`.

    Attributes
    ----------
    sets : str or None
        "gain", "integral" and "derivative" are kp, ki and kd in the parallel form, and else Kc, Ti and Td.
    scale, reciprocal
        What is typed is scale · quantity, or scale / quantity. A proportional band is 100 / gain.
    low, high, decimals
        The range of what is typed, and its decimal places if they are limited.
    off : float or None
        What to type for no integral action, where the block has such a value.
    default
        What the block holds until it is changed.
    sampled : bool
        Whether it is typed only for a sampled block.
    """

    name: str
    sets: Quantity | None = None
    options: tuple[BlockOption, ...] = ()
    scale: float = 1.0
    reciprocal: bool = False
    low: float = -math.inf
    high: float = math.inf
    decimals: int | None = None
    off: float | None = None
    default: TypedValue | None = None
    sampled: bool = False

    def typed(self, quantity: float) -> float:
        """What to type for a quantity, before rounding."""
        return _quotient(self.scale, quantity) if self.reciprocal else self.scale * quantity

    def quantity(self, typed: float) -> float:
        """The quantity that a typed number stands for."""
        return _quotient(self.scale, typed) if self.reciprocal else typed / self.scale

    @property
    def span(self) -> str:
        """Its range, for a sentence."""
        if self.options:
            return ", ".join(str(option.value) for option in self.options)
        if self.high == math.inf:
            return "any number" if self.low == -math.inf else f"{self.low:g} or more"
        return f"{self.low:g} to {self.high:g}"

    def option(self, value: object) -> BlockOption:
        """The position that a value names, in any letter case. 0 and 1 serve as truth values."""
        word = str(value).strip().casefold()
        for option in self.options:
            spellings = {str(option.value).casefold()}
            if isinstance(option.value, bool):
                spellings.add(str(int(option.value)))
            if word in spellings:
                return option
        known = suggestion(word, [str(option.value) for option in self.options])
        raise InputError(printable(f"{self.name} cannot be '{value}'. {known}"))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Target(Result):
    """A control system's own PID block. `load_target` reads one by name or from a file.

    Attributes
    ----------
    name, law : str
        The block, and its equation for people.
    form : str
        "parallel"; "standard", Kc (1 + 1/(Ti s) + Td s/(tf s + 1)); "series", Kc (1 + 1/(Ti s)) (Td s + 1)/
        (tf s + 1); or "series-derivative", Kc (1 + 1/(Ti s)) (1 + Td s/(tf s + 1)).
    time_unit : str
        That of its times; "" for the plant's. With `any_time_unit` it is only the usual one.
    input, output : {"percent", "units"}
        Whether its gain takes the plant's input and output in per cent of span, or in their own units.
    filter_ratio, setpoint_p, setpoint_d : float
        tf / Td and the set-point weights, where no parameter sets them. In a file they are 0, 1 and 1 by
        default.
    discretization : {"tustin", "backward"} or None
        The rule of its difference equations, if it is known.
    digits : int
        The significant digits to which settings are rounded.
    parameters : tuple of BlockParameter
        What is typed.
    notes, unconfirmed, sources : tuple of str
        What else to set; what the vendor's documents did not confirm; and those documents.
    """

    name: str
    parameters: tuple[BlockParameter, ...]
    law: str = ""
    form: Form = "standard"
    time_unit: str = ""
    any_time_unit: bool = False
    input: Literal["percent", "units"] = "units"
    output: Literal["percent", "units"] = "units"
    filter_ratio: float = 0.0
    setpoint_p: float = 1.0
    setpoint_d: float = 1.0
    discretization: Literal["tustin", "backward"] | None = None
    digits: int = 4
    notes: tuple[str, ...] = ()
    unconfirmed: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()

    def setting(self, quantity: str) -> BlockParameter | None:
        """The number that sets a quantity, if there is one."""
        return next((parameter for parameter in self.parameters if parameter.sets == quantity), None)

    def switched(self, quantity: str) -> list[Any]:
        """The values that switches can give a quantity."""
        options = (option for parameter in self.parameters for option in parameter.options)
        return list(dict.fromkeys(option.fixed[quantity] for option in options if quantity in option.fixed))

    def computes(self, typed: Mapping[str, object]) -> LoopLaw:
        """The law for these values by parameter, in the block's units. Missing ones take their defaults."""
        q = self._quantities(typed)
        gain, derivative, b, c = q["gain"], q.get("derivative", 0.0), q["setpoint_p"], q["setpoint_d"]
        sign = -1.0 if q.get("action") == "direct" else 1.0
        if q["form"] == "parallel":
            ki = q["integral"] if q["integrates"] else 0.0
            tf = q.get("filter_time", q["filter_ratio"] * abs(derivative / gain) if gain else 0.0)
            return LoopLaw(sign * gain, sign * ki, sign * derivative, tf if derivative else 0.0, b, c)
        reset = _quotient(1.0, q["integral"]) if q["integrates"] else 0.0
        tf = q.get("filter_time", q["filter_ratio"] * abs(derivative)) if derivative else 0.0
        if q["form"] == "standard":
            return LoopLaw(1.0, reset, derivative, tf, b, c).scaled(sign * gain, 1.0)

        # The set point passes (b + reset/s) (1 + c lead s/(tf s + 1)); the measurement has b = c = 1.
        lead = derivative - tf if q["form"] == "series" else derivative
        kp, kd = 1 + lead * reset, lead * (1 - tf * reset)
        b, c = (b + c * lead * reset) / kp, c * lead * (b - tf * reset) / kd if kd else c
        return LoopLaw(kp, reset, kd, tf, b, c).scaled(sign * gain, 1.0)

    def _quantities(self, typed: Mapping[str, object]) -> dict[str, Any]:
        names = {parameter.name.casefold(): parameter.name for parameter in self.parameters}
        given = {}
        for key, value in typed.items():
            name = key if key in names.values() else names.get(str(key).casefold())
            if name is None:
                raise InputError(
                    printable(f"{self.name} has no '{key}'. {suggestion(str(key), names.values())}")
                )
            given[name] = value

        def value_of(parameter: BlockParameter) -> Any:
            value = given.get(parameter.name, parameter.default)
            if value is None:
                raise InputError(f"{printable(parameter.name)} is missing. Add it.")
            return value

        fixed: dict[str, Any] = {}
        for parameter in self.parameters:
            if parameter.options:
                fixed |= parameter.option(value_of(parameter)).fixed
        q: dict[str, Any] = {
            key: getattr(self, key) for key in ("form", "filter_ratio", "setpoint_p", "setpoint_d")
        }
        q |= {"integrates": self.setting("integral") is not None} | fixed
        for parameter in self.parameters:
            idle = parameter.sets in fixed or (parameter.sets == "integral" and not q["integrates"])
            if parameter.sets in (None, "sample_time") or idle:
                continue
            number = number_in(value := value_of(parameter))
            if parameter.sets == "integral" and number == parameter.off:
                q["integrates"] = False
            elif not (math.isfinite(number) and parameter.low <= number <= parameter.high):
                raise InputError(printable(f"{parameter.name} cannot be {value}. Give {parameter.span}."))
            q[str(parameter.sets)] = parameter.quantity(number)
        if q["integrates"] and q["form"] != "parallel" and q["integral"] == 0:
            raise InputError("The integral time is 0, which this block does not define. Give one above 0.")
        return q

    def to_dict(self) -> dict[str, Any]:
        """The keys of a target file."""

        def stated(table: dict[str, Any], usual: Mapping[str, Any]) -> dict[str, Any]:
            return {key: x for key, x in table.items() if x is not None and x != [] and x != usual.get(key)}

        data, plain = super().to_dict(), vars(BlockParameter(""))
        parameters = {}
        for parameter in data["parameters"]:
            parameter["options"] = [stated(option, {}) for option in parameter["options"]]
            name = parameter.pop("name")
            parameters[name] = stated(parameter, plain)
        return stated(data | {"parameters": parameters}, {})

    def blocks(self) -> list[Block]:
        rows = [[x.name, x.sets or "a switch", x.span] for x in self.parameters]
        return [
            Text(f"{self.name}: {self.law}" if self.law else self.name),
            Table("Parameters", ["Name", "Sets", "Takes"], rows),
            *self.remarks(),
            *(Text(f"Source: {source}") for source in self.sources),
        ]

    def remarks(self) -> list[Block]:
        """What else to set, and what is not confirmed."""
        blocks: list[Block] = [Text(" ".join(self.notes))] if self.notes else []
        if self.unconfirmed:
            blocks.append(Text(f"Not confirmed in the vendor's documents: {' '.join(self.unconfirmed)}"))
        return blocks


def _quotient(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.inf
