version: 1
title: Power against the size of the surface
problem: qos
vary: elements
values: [50, 100, 200, 300, 400]
methods: {no-ris: 48, random-ris: 48, paper: 48, learned: 48, joint: 48, slsqp: 4}
slow_methods: {trust-constr: 2, direct-ao: 3, direct-sca: 3}
up_to: {direct-ao: 100, direct-sca: 200}
