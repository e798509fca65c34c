# Makes checkpoints/ambf-paper.json. The paper's step is not scale-free, so the mixture stays near its set-up.
version: 1
seed_everything: 1
model: {problem: qos, step: paper, layers: 24, learning_rate: 0.1, clip: 2.0, spread: 0.3, knots: 24, options: {layers_per_round: 8}}
trainer: {max_epochs: 14, devices: 1}
data:
  batch_size: 96
  batches_per_epoch: 50
  validation_batches: 8
  mixture:
    - elements: [64, 100, 144, 196]
