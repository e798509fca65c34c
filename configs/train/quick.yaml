# A shallow stack on the paper's set-up, to see training work in under a minute.
version: 1
seed_everything: 1
model: {problem: mmf, step: accelerated, layers: 8, learning_rate: 0.08, knots: 8}
trainer: {max_epochs: 6, devices: 1}
data: {batch_size: 64, batches_per_epoch: 40, validation_batches: 4}
