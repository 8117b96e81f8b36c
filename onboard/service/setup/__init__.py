"""Setting a robot up and checking it: `install` and `doctor`."""
