# "full" updates data/ and figures/. "quick" runs each notebook's defaults, into build/quick/.
scale: full

# These measure wall time, so at full scale nothing else runs beside them.
alone:
  - beyond/nested_wall_time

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
    repeats: 4
