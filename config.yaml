# "full" updates data/ and figures/. "quick" runs each notebook's defaults, into build/quick/.
scale: full

# These measure wall time or use every core, so at full scale nothing else runs beside them.
alone:
  - beyond/nested_wall_time
  - beyond/methods_combined
  - calibration/error_bars
  - calibration/generated_problems

# The longest start first, so that no core is left idle at the end.
first:
  - nested_risk/fig_1_level_means
  - nested_risk/fig_4_cost
  - nested_risk/fig_5_many_assets_variances

# Parameters that differ from a notebook's defaults. A section `quick` may be added likewise.
full:
  approximate_normals/fig_2_1_approximations:
    most_quantised_bits: 14
    most_dyadic_intervals: 20
    highest_degree: 31
  approximate_normals/fig_5_1_gbm_variances:
    samples: [1e6, 1e6, 1e6, 1e6, 5e5, 2e5, 1.2e5, 1.2e5]
  approximate_normals/fig_5_2_cir_variances:
    samples: [5e5, 5e5, 5e5, 5e5, 1.5e5, 6e4]
  beyond/nested_wall_time:
    tolerances: [1e-3, 3e-4, 1e-4, 5e-5, 2.5e-5, 1.5e-5]
    repeats: 8
  smoothing/fig_5_1_gbm_digital_richardson:
    grids: [1, 2, 4, 8, 16, 32, 64]
    most_work: 2e8
    points: 262144
  smoothing/fig_5_3_gbm_call_richardson:
    grids: [1, 2, 4, 8, 16, 32, 64]
    most_work: 2e8
    points: 262144
  smoothing/fig_5_5_basket_call:
    grids: [1, 2, 4, 8, 16]
    most_work: 2e8
    points: 262144
  smoothing/fig_5_6_heston_digital_richardson:
    grids: [1, 2, 4, 8, 16, 32, 64]
    most_work: 2e8
    points: 262144
  smoothing/fig_5_8_heston_call_richardson:
    grids: [1, 2, 4, 8, 16, 32, 64]
    most_work: 2e8
    points: 262144
  smoothing/theory_without_smoothing:
    most_points: 1e5
    points: 2097152
  smoothing/theory_derivative_decay:
    paths: 2000
  smoothing/fig_6_1_gbm_digital_complexity:
    tolerances: [5e-3, 2.5e-3, 1.8e-3, 1.3e-3, 9e-4, 6.5e-4, 4.7e-4, 3.4e-4, 2.5e-4]
    tighter: [1.8e-4, 1.3e-4, 9e-5, 6.5e-5]
    repeats: 4
  smoothing/fig_6_2_gbm_digital_plain:
    samples: [4e6, 4e6, 4e6, 4e6, 6e6, 6e6, 4e6, 1e6, 6e5, 4e5, 3e5]
    timed_steps: 2e6
  smoothing/fig_6_3_gbm_digital_smoothed:
    samples: [2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 1e5, 1e5]
    timed_steps: 2e6
  smoothing/fig_6_4_heston_digital_complexity:
    tolerances: [1e-2, 5e-3, 3.6e-3, 2.6e-3, 1.9e-3, 1.3e-3, 1e-3, 7e-4, 5e-4]
    repeats: 4
  smoothing/fig_6_5_heston_digital_plain:
    samples: [4e6, 4e6, 4e6, 4e6, 6e6, 6e6, 4e6, 1e6, 6e5, 4e5, 3e5]
    timed_steps: 2e6
  smoothing/fig_6_6_heston_digital_smoothed_ou:
    samples: [1e6, 1e6, 1e6, 2e6, 4e6, 4e6, 5e6, 4e6, 3e5, 1e5, 1e5]
    timed_steps: 2e6
  smoothing/fig_6_7_heston_digital_smoothed_truncated:
    samples: [1e6, 1e6, 1e6, 2e6, 4e6, 4e6, 5e6, 4e6, 3e5, 1e5, 1e5]
    timed_steps: 2e6
  smoothing/fig_6_8_gbm_density_complexity:
    tolerances: [1e-3, 5e-4, 3.6e-4, 2.6e-4, 1.9e-4, 1.3e-4, 1e-4, 7e-5, 5e-5]
    repeats: 3
  smoothing/fig_6_9_gbm_density:
    samples: [2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 1e5, 1e5]
    timed_steps: 2e6
  smoothing/fig_6_10_heston_density_complexity:
    tolerances: [4e-2, 2e-2, 1.4e-2, 1e-2, 7e-3, 5e-3, 3.6e-3, 2.7e-3, 2e-3]
    repeats: 3
  smoothing/fig_6_11_heston_density:
    samples: [5e5, 5e5, 5e5, 5e5, 5e5, 5e5, 5e5, 5e5, 3e5, 1e5, 1e5]
    timed_steps: 2e6
  smoothing/fig_c_1_heston_differences:
    highest_rule: 6
  smoothing/fig_c_2_heston_weak_error:
    grids: [1, 2, 4, 8, 16, 32]
    points: 524288
  smoothing/table_c_2_heston_reference:
    tol: 5e-3
  beyond/heston_density_curve:
    points: 46
    tol: 1e-2
  beyond/digital_greeks:
    strikes: 26
    tol: 3e-3
  nested_risk/fig_1_level_means:
    samples: [2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 1.5e5, 8e4, 5e4, 3e4]
    twin_samples: [200, 1e4, 1e4, 1e4, 8e3, 6e3, 4e3]
  nested_risk/fig_4_cost:
    tolerances: [4e-3, 2e-3, 1e-3, 5e-4]
    tightest: [5e-4, 1e-3, 2e-3]
    pilot: 2e5
  nested_risk/fig_5_many_assets_variances:
    samples: [2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 2e5, 1.5e5, 1e5, 7e4]
  beyond/smoothing_directions:
    assets: [4, 8, 16, 32, 50]
    samples: 6000
  importance_sampling/fig_2_local_vol_basket:
    repeats: [16, 8, 4, 2]
    finest_mc: 4
    samples: [4e5, 1e5, 5e4, 2.5e4, 1e4, 4e3]
  importance_sampling/fig_3_heston_basket:
    repeats: [16, 8, 4, 2]
    finest_mc: 4
    samples: [4e5, 1e5, 5e4, 2.5e4, 1e4, 4e3]
  importance_sampling/fig_4_heston_best_of:
    repeats: [16, 8, 4, 2]
    finest_mc: 4
    samples: [4e5, 1e5, 5e4, 2.5e4, 1e4, 4e3]
  importance_sampling/theory_drift_convergence:
    pilots: [100, 1000, 10000, 30000]
    repeats: 400
    samples: [2e4, 2e4, 2e4, 1e4, 1e4, 5e3]
  importance_sampling/theory_central_limit:
    runs: 1000
    samples: [2e5, 2e5, 2e5, 1e5, 5e4, 3e4]
  beyond/importance_against_rarity:
    chances: [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9]
    rarest_plain: 1e-3
    rtol: 0.02
  beyond/methods_combined:
    tolerances: [1e-2, 3e-3, 1e-3, 4e-4, 1.5e-4, 5e-5, 2e-5]
    repeats: 14
    enough_work: 7e7
  calibration/error_bars:
    seeds: 200
    every: 1
    processes: 2
  calibration/generated_problems:
    seed: 2
    count: 3000
    processes: 2
