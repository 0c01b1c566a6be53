"""What every layer shares: the event, detectors, GPS time, errors and warnings."""
