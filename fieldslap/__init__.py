"""The public Python surface. Everything in onboard, hostlink and calibration is internal."""
