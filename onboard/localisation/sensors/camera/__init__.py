"""The omnidirectional camera as a heading sensor."""
