"""How far a loop is from instability: margins, stabilizing ranges and tests against model error."""
