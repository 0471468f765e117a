"""Static output feedback and PID synthesis (Wang et al., chapter 7), in the book's sign: u = +K y.

- `OpenLoop` is the plant from [w; u] to [z; y], `PIDForm` a PID as a static gain on it, and `Task` what the
  gain must do.
- `balance` puts a task in units and a state basis of order one.
- `search` finds gains by any of `METHODS`, with the history. Check them on your own plant.
- `closed_loop_norm` gives the norm without an LMI, and `certify` a Lyapunov matrix that is rechecked on the
  LMI.
- `full_order_problem` is the convex problem of the best controller of any order, and `full_order_bound` a
  checked bound on its optimum.
- `obstacle` and `out_of_reach` prove that a structure cannot stabilize, or that no controller meets a level.
"""

from lmi.synthesis.certificate import Certificate, certify
from lmi.synthesis.feedback import ClosedLoop, Iteration, OpenLoop, Outcome, Task
from lmi.synthesis.full_order import full_order_bound, full_order_problem, out_of_reach
from lmi.synthesis.methods import METHODS, Unsuited, search
from lmi.synthesis.norms import closed_loop_norm
from lmi.synthesis.obstacles import obstacle
from lmi.synthesis.pid import PIDForm
from lmi.synthesis.units import balance

__all__ = [
    "METHODS",
    "Certificate",
    "ClosedLoop",
    "Iteration",
    "OpenLoop",
    "Outcome",
    "PIDForm",
    "Task",
    "Unsuited",
    "balance",
    "certify",
    "closed_loop_norm",
    "full_order_bound",
    "full_order_problem",
    "obstacle",
    "out_of_reach",
    "search",
]
