version: 1
title: Power against the SINR target, M = 256
problem: qos
scenario: {ris: [16, 16]}
vary: target_db
values: [0, 5, 10, 15, 20]
methods: {no-ris: 48, random-ris: 48, paper: 48, learned: 48, joint: 48}
slow_methods: {trust-constr: 2, direct-sca: 1}
up_to: {direct-sca: 10}
