# Makes checkpoints/apsa-paper-24.json: 24 absolute steps, which suit only sizes near the paper's. It is shipped for the
# configs that fine-tune `paper` at that depth.
version: 1
seed_everything: 1
model: {problem: mmf, step: paper, layers: 24, learning_rate: 0.08, clip: 2.0, spread: 0.3, knots: 8}
trainer: {max_epochs: 10, devices: 1}
data:
  batch_size: 96
  batches_per_epoch: 50
  validation_batches: 8
  mixture:
    - elements: [64, 100, 144, 196]
