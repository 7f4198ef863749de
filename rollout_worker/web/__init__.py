"""The JSON API, OFREP and the page. Thin: every route calls one use case."""
