"""What RTO, economic MPC, modifier adaptation and extremum seeking share."""
