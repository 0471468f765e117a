"""Loop pairing and failure tolerance from gain matrices."""
