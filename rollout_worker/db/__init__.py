"""Tables, migrations and the audit log."""
