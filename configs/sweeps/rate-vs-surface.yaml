version: 1
title: Sum rate under each kind of surface, M = 64
problem: rate
scenario: {antennas: 8, ris: [8, 8], group_sizes: [2, 2], direct_loss_db: 20, bs_ris_rician: 1, ris_user_rician: 1}
vary: power_dbm
values: [0, 10, 20, 30]
methods: {joint: 32, no-ris: 32}
surfaces:
  - {kind: active, noise_power: 1.0e-13, most_gain: 3}
  - {kind: connected, size: 8}
  - ideal
  - practical
  - {kind: states, values: [0.9, -0.9]}
  - {kind: star, transmitted: [0, 0, 1, 1]}
