version: 1
title: Power against the channel's error
problem: qos
vary: error_db
values: [-30, -25, -20, -15, -12, -10]
methods: {naive: 48, joint: 48}
outages: [0.05]
