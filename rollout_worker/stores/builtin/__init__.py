"""The built-in flags as a store: kept in SQL, and published to Redis or a file for the SDKs."""
