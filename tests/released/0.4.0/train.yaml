version: 1
seed_everything: 1
model: {problem: mmf, layers: 3}
trainer: {max_epochs: 1, devices: 1}
data: {batch_size: 4, batches_per_epoch: 2, validation_batches: 1, mixture: [{antennas: [4], elements: [12]}]}
