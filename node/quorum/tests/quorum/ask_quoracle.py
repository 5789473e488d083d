"""Answers each [family, arcs of capacities, t, read fraction] on standard input with quoracle."""

import json
import sys
from functools import reduce
from operator import add, mul

from quoracle import Node, QuorumSystem, choose


def measure(family, capacities, t, read_fraction):
    arcs = [
        [Node(f"{a}_{i}", capacity=capacity) for i, capacity in enumerate(arc)]
        for a, arc in enumerate(capacities)
    ]
    one = [reduce(add, arc) for arc in arcs]
    whole = [reduce(mul, arc) for arc in arcs]
    reads, writes = choose(len(arcs) - t + 1, one), choose(t, whole)
    if family == "alpha":
        reads, writes = reads + reduce(add, whole), writes * reduce(mul, one)
    system = QuorumSystem(reads=reads, writes=writes)
    return [
        system.load(read_fraction=read_fraction),
        system.read_resilience(),
        system.write_resilience(),
    ]


json.dump([measure(*case) for case in json.load(sys.stdin)], sys.stdout)
