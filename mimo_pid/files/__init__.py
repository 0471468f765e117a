"""Plants, controllers and results to and from files and other libraries."""

from .disk import check_writable, read_text, write_atomic
from .load import load_controller, load_plant

__all__ = ["check_writable", "load_controller", "load_plant", "read_text", "write_atomic"]
