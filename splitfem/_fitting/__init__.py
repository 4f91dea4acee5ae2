"""From quotes to parameters: implied volatilities and spreads, and calibration."""
