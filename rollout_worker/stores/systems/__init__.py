"""One module or folder for each outside flag system. Its name is the `type`, and it has `open_store`."""
