version: 1
title: Smallest SINR against the users a group, M = 100
problem: mmf
vary: users_per_group
values: [1, 2, 3, 5, 7]
methods: {no-ris: 48, random-ris: 48, paper: 48, learned: 48, joint: 48, qos2mmf: 16}
