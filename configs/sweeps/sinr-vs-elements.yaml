version: 1
title: Smallest SINR against the size of the surface
problem: mmf
vary: elements
values: [50, 100, 200, 300, 400, 500]
methods: {no-ris: 48, random-ris: 48, paper: 48, learned: 48, joint: 48, qos2mmf: 16, slsqp: 4}
slow_methods: {trust-constr: 2}
