# Makes checkpoints/apsa-paper.json: the paper's step with relative lengths on knots, for every size and SNR.
version: 1
seed_everything: 1
model:
  problem: mmf
  step: paper
  layers: 320
  options: {relative: true, knots: 16, weight_steps: 32, separate_passes: true}
  learning_rate: 0.07
  clip: 0.8
  spread: 0.35
  knots: 16
  smoothness: 0.0003
trainer: {max_epochs: 8, devices: 1}
data:
  batch_size: 96
  batches_per_epoch: 360
  validation_batches: 60
  mixture:
    - weight: 6  # around the paper's set-up, but never its sizes
      antennas: [24, 28, 36, 40]
      elements: [48, 72, 120, 120, 196, 324, 480]
      group_sizes: [[3, 3], [3, 3], [3, 3], [2, 4], [2, 2, 2], [4, 3]]
      rician: [6, 10, 10, 15]
      target_db: [5, 15]
      target_spread_db: 1
      power_dbm: [5, 15]
    - weight: 5  # a useful direct path, at low and high targets
      antennas: [16, 24, 40]
      elements: [48, 120, 196, 324, 480]
      group_sizes: [[3, 3], [3, 3], [2, 2, 2], [1, 1, 1], [2, 5], [4, 3]]
      direct_loss_db: [0, 0, 6]
      rician: [3, 10, 10]
      target_db: [3, 26]
      target_spread_db: 2
      power_dbm: [3, 20]
    - weight: 3  # the direct path is weak or blocked
      antennas: [12, 24, 40]
      elements: [64, 120, 196, 324]
      group_sizes: [[3, 3], [2, 2], [2, 4]]
      direct_loss_db: [20, .inf, .inf]
      rician: [3, 10, 10, 100]
      target_db: [0, 12]
      power_dbm: [12, 28]
    - weight: 1  # more users than antennas
      antennas: [3, 5, 6]
      elements: [64, 120]
      group_sizes: [[8], [12], [3, 3], [2, 4]]
      target_db: [0, 7]
      power_dbm: [12, 24]
    - weight: 1  # as many users as antennas, at high targets
      antennas: [4]
      elements: [64, 120]
      group_sizes: [[1, 1, 1, 1], [2, 1, 1]]
      target_db: [10, 24]
      power_dbm: [15, 32]
