version: 1
title: Smallest SINR against the antennas, M = 100
problem: mmf
vary: antennas
values: [16, 32, 48, 64]
methods: {no-ris: 48, random-ris: 48, paper: 48, learned: 48, joint: 48, qos2mmf: 16}
