"""The terminal: printing, rollouts as text, and Ctrl-C."""
