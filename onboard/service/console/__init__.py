"""The diagnostics console, on a UART and on a Unix socket."""
