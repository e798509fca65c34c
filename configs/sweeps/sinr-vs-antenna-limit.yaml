version: 1
title: 16 antennas under a budget of 16 mW
problem: mmf
scenario: {antennas: 16}
power_dbm: 12.0412
vary: antenna_power
values: [0.001, 0.00125, 0.0015, 0.002, 0.0025, 0.003]
methods: {joint: 200, scaled: 200, random-ris: 200, no-ris: 200}
