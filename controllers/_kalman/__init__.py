"""The parts of the extended Kalman filter: its design, its prediction, and sensors' dead times."""
