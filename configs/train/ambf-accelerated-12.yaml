# Makes checkpoints/ambf-accelerated-12.json. The mixture is wide so that one schedule serves every size.
version: 1
seed_everything: 1
model: {problem: qos, step: accelerated, layers: 12, learning_rate: 0.03, clip: 1.0, spread: 0.2, knots: 12}
trainer: {max_epochs: 20, devices: 1}
data:
  batch_size: 64
  batches_per_epoch: 250
  validation_batches: 60
  mixture:
    - weight: 4  # a useful direct path
      antennas: [12, 24, 40]
      elements: [36, 64, 120, 120, 196, 324, 700, 1600]
      group_sizes: [[3, 3], [2, 2, 2], [4, 4], [1, 1, 1], [2, 5], [6]]
      direct_loss_db: [0, 0, 6]
      rician: [0, 3, 10, 10]
      target_db: [3, 22]
      target_spread_db: 2
    - weight: 2  # the surface carries most or all of the signal
      antennas: [12, 24, 40]
      elements: [64, 120, 196, 324, 700, 1600]
      group_sizes: [[3, 3], [2, 2], [2, 4], [1, 1, 1]]
      direct_loss_db: [12, 20, .inf]
      rician: [2, 10, 10, 50]
      target_db: [0, 12]
    - weight: 2  # more users than antennas
      antennas: [3, 5, 6]
      elements: [36, 64, 120]
      group_sizes: [[8], [12], [3, 3], [2, 4]]
      direct_loss_db: [0, 0, 6]
      rician: [3, 10]
      target_db: [0, 7]
