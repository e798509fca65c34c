version: 1
title: Convergence of APSA, three instances
problem: mmf
curve: objective
methods: {paper: 3, learned: 3}
