# "full" updates data/ and figures/. "quick" runs each notebook's defaults, into build/quick/.
scale: full

# These measure wall time or use every core, so at full scale nothing else runs beside them.
alone:
  - beyond/nested_wall_time
  - beyond/methods_combined
  - calibration/error_bars
  - calibration/generated_problems
  - calibration/table_tight_problems

# The longest start first, so that no core is left idle at the end.
first:
  - nested_risk/fig_1_level_means
  - nested_risk/fig_4_cost
  - nested_risk/fig_5_many_assets_variances
  - smoothing/fig_6_4_heston_digital_complexity
  - importance_sampling/fig_2_local_vol_basket

# Sizes that take the place of a notebook's own `full_scale`. A section `quick` may be added likewise.
full:
  calibration/error_bars:
    seeds: 200
    every: 1
    processes: 2
  calibration/generated_problems:
    seed: 47
    count: 5100
    processes: 2
  calibration/table_tight_problems:
    seed: 48
    count: 1360
    processes: 2
