"""One module for each verb. The module's name is the verb, and its function `command` does the work."""
