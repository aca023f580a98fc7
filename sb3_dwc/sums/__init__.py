"""Sums of sensors with small integer weights, which a thermometer can compare as it does a sensor."""
