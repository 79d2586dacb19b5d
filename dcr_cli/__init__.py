"""The `dcr` command: arguments in, tables and plots out."""
