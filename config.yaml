# "full" updates data/ and figures/. "quick" runs each notebook's defaults, into build/quick/.
scale: full

# These measure wall time or use every core, so at full scale nothing else runs beside them.
alone:
  - beyond/nested_wall_time
  - beyond/methods_combined
  - importance_sampling/fig_2_local_vol_basket
  - importance_sampling/fig_3_heston_basket
  - importance_sampling/fig_4_heston_best_of
  - calibration/error_bars
  - calibration/generated_problems

# Parameters that differ from a notebook's defaults. A section `quick` may be added likewise.
full:
  approximate_normals/fig_2_1_approximations:
    most_quantised_bits: 14
    most_dyadic_intervals: 20
    highest_degree: 31
  approximate_normals/fig_5_1_gbm_variances:
    samples: [4e6, 4e6, 4e6, 2e6, 6e5, 2e5]
  approximate_normals/fig_5_2_cir_variances:
    samples: [4e6, 4e6, 4e6, 2e6, 6e5, 2e5]
  beyond/nested_wall_time:
    tolerances: [1e-3, 3e-4, 1e-4, 5e-5, 2.5e-5, 1.5e-5]
    repeats: 8
  smoothing/fig_5_1_gbm_digital_richardson:
    grids: [1, 2, 4, 8, 16, 32, 64]
    most_work: 4e8
  smoothing/fig_5_3_gbm_call_richardson:
    grids: [1, 2, 4, 8, 16, 32, 64]
    most_work: 4e8
  smoothing/fig_5_5_basket_call:
    grids: [1, 2, 4, 8, 16]
    most_work: 4e8
  smoothing/fig_5_6_heston_digital_richardson:
    grids: [1, 2, 4, 8, 16, 32, 64]
    most_work: 4e8
  smoothing/fig_5_8_heston_call_richardson:
    grids: [1, 2, 4, 8, 16, 32, 64]
    most_work: 4e8
  smoothing/fig_6_1_gbm_digital_complexity:
    tolerances: [4e-3, 2e-3, 1e-3, 5e-4, 3e-4, 2e-4, 1.2e-4]
    repeats: 3
  smoothing/fig_6_2_gbm_digital_plain:
    levels: 11
    samples: 2e6
  smoothing/fig_6_3_gbm_digital_smoothed:
    levels: 9
    samples: 2e5
  smoothing/fig_6_4_heston_digital_complexity:
    tolerances: [8e-3, 4e-3, 2e-3, 1e-3, 5e-4, 3e-4]
    repeats: 3
  smoothing/fig_6_5_heston_digital_plain:
    levels: 9
    samples: 2e6
  smoothing/fig_6_6_heston_digital_smoothed_ou:
    levels: 9
    samples: 3e5
  smoothing/fig_6_7_heston_digital_smoothed_truncated:
    levels: 9
    samples: 3e5
  smoothing/fig_6_8_gbm_density_complexity:
    tolerances: [1e-3, 5e-4, 2e-4, 1e-4, 5e-5, 2.5e-5]
    repeats: 3
  smoothing/fig_6_9_gbm_density:
    levels: 9
    samples: 2e5
  smoothing/fig_6_10_heston_density_complexity:
    tolerances: [4e-2, 2e-2, 1e-2, 5e-3, 3e-3]
    repeats: 3
  smoothing/fig_6_11_heston_density:
    levels: 9
    samples: 3e5
  smoothing/fig_c_1_heston_differences:
    highest_rule: 6
  smoothing/fig_c_2_heston_weak_error:
    grids: [1, 2, 4, 8, 16, 32]
    samples: 1e7
  smoothing/table_c_2_heston_reference:
    tol: 5e-3
  beyond/heston_density_curve:
    points: 46
    tol: 1e-2
  beyond/digital_greeks:
    strikes: 26
    tol: 3e-3
  nested_risk/fig_1_level_means:
    samples: [2e5, 2e5, 2e5, 1.2e5, 8e4, 5e4, 3e4, 2.4e4, 2e4, 1.6e4, 1.2e4]
  nested_risk/fig_4_cost:
    tolerances: [2e-3, 1e-3]
    pilot: 2e5
  nested_risk/fig_5_many_assets_variances:
    samples: [3e4, 3e4, 3e4, 2e4, 1.6e4, 1e4, 8e3, 6e3, 4e3, 3e3]
  beyond/smoothing_directions:
    assets: [4, 8, 16, 32, 50]
    samples: 6000
  importance_sampling/fig_2_local_vol_basket:
    finest: 5
    finest_mc: 4
  importance_sampling/fig_3_heston_basket:
    finest: 5
    finest_mc: 4
  importance_sampling/fig_4_heston_best_of:
    finest: 5
    finest_mc: 4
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
