version: 1
problem: mmf
scenario: {antennas: 4}
vary: elements
values: [4, 9]
methods: {joint: 2, learned: 2, learned-paper: 2}
