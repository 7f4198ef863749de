"""The sources that come with the package. Each module's name is a `type` for `[sources.NAME]`."""
