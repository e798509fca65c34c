version: 1
title: Convergence of AMBF, three instances
problem: qos
curve: objective
methods: {paper: 3, learned: 3}
