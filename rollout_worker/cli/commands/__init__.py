"""The commands: their options, and what they print. cli/app.py says which module has which."""
