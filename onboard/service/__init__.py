"""The live loop and what keeps it running unattended."""
