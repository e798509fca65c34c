# Makes checkpoints/apsa-accelerated.json. The mixture is wide so that one schedule serves every size.
version: 1
seed_everything: 1
model:
  problem: mmf
  step: accelerated
  layers: 24
  learning_rate: 0.035
  clip: 0.5
  spread: 0.2
  knots: 24
  smoothness: 0.00001
trainer: {max_epochs: 8, devices: 1}
data:
  batch_size: 256
  batches_per_epoch: 800
  validation_batches: 80
  mixture:
    - weight: 5  # around the paper's set-up, but never its sizes
      antennas: [24, 28, 36, 40]
      elements: [48, 72, 120, 120, 196, 324, 480]
      group_sizes: [[3, 3], [3, 3], [3, 3], [2, 4], [2, 2, 2], [4, 3]]
      rician: [6, 10, 10, 15]
      target_db: [5, 15]
      target_spread_db: 1
      power_dbm: [5, 15]
    - weight: 3  # a useful direct path, at any size and target
      antennas: [12, 24, 40]
      elements: [36, 36, 64, 64, 120, 120, 196, 324, 700, 1200]
      group_sizes: [[3, 3], [2, 2, 2], [4, 4], [1, 1, 1], [2, 5], [6]]
      direct_loss_db: [0, 0, 6]
      rician: [0, 3, 10, 10]
      target_db: [3, 22]
      target_spread_db: 2
      power_dbm: [3, 26]
    - weight: 3  # the surface carries most or all of the signal
      antennas: [12, 24, 40]
      elements: [64, 64, 120, 120, 196, 324, 700]
      group_sizes: [[3, 3], [3, 3], [2, 2], [2, 4], [1, 1, 1]]
      direct_loss_db: [12, 20, .inf]
      rician: [2, 10, 10, 50, 50]
      target_db: [0, 12]
      power_dbm: [12, 28]
    - weight: 3  # more users than antennas
      antennas: [3, 5, 6]
      elements: [36, 64, 120]
      group_sizes: [[8], [12], [3, 3], [2, 4]]
      direct_loss_db: [0, 0, 6]
      rician: [3, 10]
      target_db: [0, 7]
      power_dbm: [12, 24]
    - weight: 3  # limits on the antennas, a lossy surface and users with two antennas, alone and together
      antennas: [6, 12, 24, 40]
      elements: [36, 64, 120]
      group_sizes: [[3, 3], [3, 3], [2, 2], [2, 2, 2], [1, 1, 1], [6]]
      direct_loss_db: [0, 6, 12, 20]
      rician: [3, 10, 10]
      user_antennas: [1, 2]
      surface: [ideal, practical]
      antenna_limit: [1, 1, 1.5, .inf, .inf]
      target_db: [0, 7]
      power_dbm: [5, 22]
