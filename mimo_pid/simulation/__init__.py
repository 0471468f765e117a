"""Time responses with exact delays.

`respond` simulates any `System`, open or closed, for several scenarios at once. `stepping` and `limited` have
the details.

- States advance by the matrix exponential, so stiff modes cost nothing. Without delays the samples are exact.
- Jumps are followed through the delays at their exact times and stay sharp, also around neutral loops. After
  the first 2,000, and on the second pass of a densely sampled input, they keep their area but spread over a
  step.
- A delay shorter than a step is solved implicitly. If a loop through such delays is also faster than a step,
  they become fourth-order Padé approximants for that run.
- Under limits the step is halved until the outputs move by under 0.1 % of their peak, and a warning says if
  that was not reached.
- IAE and ISE come from a parabola on each step, so a jump between two samples barely affects them.

The tests compare with closed forms. For 0.5 exp(-τs)/s in feedback at dt = 0.1, with τ from 1e-7 to 50, every
sample is within 3e-5 of the solution by the method of steps. Seeded loops with limits, rate limits and manual
mode are within 2e-3 of an extrapolated Euler integration, also at a dt of five filter times.
"""

from ..models import Diagram
from .actuators import Manual
from .core import Response, respond
from .metrics import Metrics
from .nonlinear import NonlinearPlant, linearize
from .result import Simulation
from .simulate import simulate
from .steps import Step

__all__ = [
    "Diagram",
    "Manual",
    "Metrics",
    "NonlinearPlant",
    "Response",
    "Simulation",
    "Step",
    "linearize",
    "respond",
    "simulate",
]
