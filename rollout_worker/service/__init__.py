"""The use cases. This is the only layer that joins the engine, the database, metrics and stores."""
