"""What stores and notifiers share: reading their table of settings, and one careful HTTP exchange."""
