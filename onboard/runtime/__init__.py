"""Support for a long-running process: compiling, memory and saved arrays."""
