# Makes checkpoints/rate-accelerated.json. The loss is the sum rate in dB, where 1% is 0.04, so its bounds are small.
version: 1
seed_everything: 1
model:
  problem: rate
  step: accelerated
  layers: 16
  learning_rate: 0.03
  clip: 0.08
  spread: 0.25
  knots: 16
  smoothness: 0.000003
trainer: {max_epochs: 8, devices: 1}
data:
  batch_size: 192
  batches_per_epoch: 600
  validation_batches: 60
  mixture:
    - weight: 3  # multicast, with antennas to spare
      antennas: [8, 12, 24, 40]
      elements: [36, 64, 120, 120, 196, 400]
      group_sizes: [[3, 3], [3, 3], [2, 2, 2], [4, 4], [2, 5], [1, 3, 2]]
      direct_loss_db: [0, 0, 6]
      rician: [3, 10, 10]
      target_db: [0, 0]
      target_spread_db: 1.5
      power_dbm: [-6, 24]
    - weight: 2  # unicast, from low to high power
      antennas: [3, 4, 6, 8]
      elements: [36, 64, 120, 196]
      group_sizes: [[1, 1], [1, 1, 1], [1, 1, 1, 1], [1, 1, 1, 1, 1]]
      direct_loss_db: [0, 6, 12, .inf]
      rician: [0, 3, 10, 10]
      target_db: [0, 0]
      target_spread_db: 1.5
      power_dbm: [-3, 28]
    - weight: 1  # more users than antennas
      antennas: [3, 5, 6]
      elements: [36, 64, 120]
      group_sizes: [[2, 2, 2], [3, 3], [2, 3, 3]]
      direct_loss_db: [0, 6]
      rician: [3, 10]
      target_db: [0, 0]
      target_spread_db: 1.5
      power_dbm: [10, 26]
    - weight: 0.7  # many users. A large surface then serves one of them, and long steps overshoot its phases
      antennas: [12, 24, 40]
      elements: [120, 324, 700, 900]
      group_sizes: [[1, 1, 1, 1, 1, 1, 1], [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1]]
      direct_loss_db: [0, 0, 6, 15]
      rician: [3, 10, 10]
      target_db: [0, 0]
      target_spread_db: 1.5
      power_dbm: [-10, 15]
    - weight: 1.5  # limits on the antennas, a lossy surface and users with two antennas, alone and together
      antennas: [6, 12, 24, 40]
      elements: [36, 64, 120]
      group_sizes: [[3, 3], [3, 3], [2, 2], [2, 2, 2], [1, 1, 1], [6]]
      direct_loss_db: [0, 6, 12, 20]
      rician: [3, 10, 10]
      user_antennas: [1, 2]
      surface: [ideal, practical]
      antenna_limit: [1, 1, 1.5, .inf, .inf]
      target_db: [0, 0]
      target_spread_db: 1.5
      power_dbm: [0, 24]
