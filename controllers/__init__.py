"""The built-in blocks, one module a family. Each module names its blocks in `BLOCKS`.

`pid`, `selectors` and `signals` stand alone, and are the ones to read first. The private modules
serve the model-based blocks:

- all of them: `_algebra`, `_keys`, `_linear_model`, `_model_signals`, `_readings`, `_uncertainty`;
- the Kalman filter: `_filter_design`, `_filter_model`, `_sensor_delays`;
- feedback-optimizing control, from its base class `_optimizing`: `_problem`, `_survey`,
  `_inventories`, `_constraint_loops`, `_damping`, `_equation_solver`;
- RTO, MPC and extremum seeking, from their base classes in `_layer` and `_solving`: `_nlp`,
  `_steady_problem`, `_steady_fit`, `_horizon`, `_residuals`, `_meters`, `_probing`, `_settling`.
"""
