version: 1
model: {problem: mmf, step: paper, layers: 320, start_from: paper, knots: 8}
trainer: {max_epochs: 1, devices: 1}
data: {batch_size: 4, batches_per_epoch: 2, validation_batches: 1, mixture: [{antennas: [8], elements: [12]}]}
