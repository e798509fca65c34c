version: 1
title: PSA in the first round of AMBF, three instances
problem: qos
curve: psa_objective
methods: {paper: 3}
