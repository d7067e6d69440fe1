"""General helpers: input validation, files, text escaping and optional imports."""

__all__: list[str] = []
