version: 1
model: {problem: qos, step: paper, layers: 24, start_from: paper, options: {layers_per_round: 8}}
trainer: {max_epochs: 1, devices: 1}
data: {batch_size: 4, batches_per_epoch: 2, validation_batches: 1, mixture: [{antennas: [8], elements: [12]}]}
