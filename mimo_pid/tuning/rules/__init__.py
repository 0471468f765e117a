"""The books' tuning rules and the classical ones, each checked on the exact plant."""
