"""A plant test as a logger or a historian wrote it.

`arrangement` finds the tags in any layout, `roles` says which are inputs and outputs, `samples` puts those on
common rows, `segments` finds where the result is broken, and `excerpts` cuts it there. `reading` runs these
steps.

What is read without an option, beyond docs/logs.md:

- Text may be UTF-8, UTF-16 or Windows-1252. The heading may be missing, or in a `#` comment, and R's row
  names are passed over.
- In a long table a tag may be a number, or be spread over two columns. In a paired one its name may stand in
  a row above, and its time before or after its values.
- The time may be a date beside a time of day, and a column of milliseconds beside it is added.
- Constants and counters are no signals. A column of AUTO, CAS and MAN is the loop's mode. A named input may
  hold ON and OFF, or OPEN and CLOSED.
- Where "Input" follows a set point and "Output" does not, they are the controller's, and change roles.
- A quality column speaks of the tag in its heading, its row or its group, else of the column before it, and
  if it is the only one, of the whole row. In a wide table, a lone column "Status" of unknown codes may be a
  pump's, and is passed over with a note.
- Of rows with one time, the last holds. A row without a readable time or any output, or a copy of another, is
  dropped.
- The times of several logs are converted to the unit of the first.
"""

from .log import Log
from .reading import LogSource, bundled_logs, read_log, read_logs
from .samples import FEWEST_ROWS
from .segments import Moment, Stretches

__all__ = ["FEWEST_ROWS", "Log", "LogSource", "Moment", "Stretches", "bundled_logs", "read_log", "read_logs"]
