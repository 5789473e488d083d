//! Every quorum of a small system, written out from the paper's definitions.

use std::collections::BTreeSet;

use circlet_quorum::{Family, NodeId, NodeSet, Ring, Spec};

use crate::list;

pub(crate) type Quorums = BTreeSet<NodeSet>;

pub(crate) struct Oracle {
    pub(crate) reads: Quorums,
    pub(crate) writes: Quorums,
}

impl Oracle {
    pub(crate) fn new(spec: &Spec) -> Self {
        let mut ids = (1..).map_while(NodeId::new);
        let sizes = spec.arc_sizes().iter();
        let arcs: Vec<NodeSet> = sizes.map(|&n| ids.by_ref().take(n).collect()).collect();
        let (k, t) = (arcs.len(), spec.writing_arcs());
        let everyone = union(&arcs);
        let whole: Quorums = choose(&arcs, t).iter().map(|c| union(c)).collect();
        let spread = || -> Quorums {
            let chosen = choose(&arcs, k - t + 1);
            chosen.iter().flat_map(|arcs| one_of_each(arcs)).collect()
        };
        let covering = || join(&whole, &one_of_each(&arcs));
        let lines = || -> Quorums {
            let line = |i| arcs.iter().filter_map(|arc| arc.iter().nth(i)).collect();
            (0..arcs[0].len()).map(line).collect()
        };
        let of_size = |nodes: NodeSet, size| subsets(nodes).filter(move |s| s.len() == size);
        let (reads, writes) = match spec.family() {
            Family::Alpha => (&spread() | &arcs.iter().copied().collect(), covering()),
            Family::Beta => (spread(), whole),
            Family::Rowa => (of_size(everyone, 1).collect(), [everyone].into()),
            Family::Majority => (
                of_size(everyone, k.div_ceil(2)).collect(),
                of_size(everyone, k / 2 + 1).collect(),
            ),
            Family::Grid => (one_of_each(&arcs), covering()),
            Family::Diamond => (&one_of_each(&arcs) | &whole, covering()),
            Family::DSpace => (lines(), join(&whole, &lines())),
            Family::GeneralizedGrid => (spread(), covering()),
            Family::MultidimGrid => (
                lines()
                    .iter()
                    .flat_map(|&l| of_size(l, k - t + 1))
                    .collect(),
                join(&whole, &lines()),
            ),
            other => panic!("no definition of {other}"),
        };
        Self { reads, writes }
    }
}

pub(crate) fn any_inside(quorums: &Quorums, nodes: NodeSet) -> bool {
    quorums.iter().any(|quorum| quorum.is_subset(nodes))
}

pub(crate) fn subsets(nodes: NodeSet) -> impl Iterator<Item = NodeSet> + Clone {
    (0..1u32 << nodes.len()).map(move |bits| {
        let chosen = nodes.iter().enumerate().filter(|(i, _)| bits >> i & 1 == 1);
        chosen.map(|(_, id)| id).collect()
    })
}

/// Every system of every family with up to `most` nodes.
pub(crate) fn systems(most: usize) -> Vec<(Ring, Oracle)> {
    let mut texts = Vec::new();
    for n in 1..=most {
        texts.extend([format!("rowa:{n}"), format!("majority:{n}")]);
        for sizes in compositions(n) {
            let (arcs, k) = (list(&sizes), sizes.len());
            texts.push(format!("diamond:{arcs}"));
            texts.extend((1..=k).map(|t| format!("alpha:{arcs}:{t}")));
            texts.extend((k / 2 + 1..=k).map(|t| format!("beta:{arcs}:{t}")));
            if sizes.iter().all(|&size| size == sizes[0]) {
                texts.extend([format!("grid:{arcs}"), format!("dspace:{arcs}")]);
                texts.extend((1..=k).map(|t| format!("generalized-grid:{arcs}:{t}")));
                texts.extend((1..=k).map(|t| format!("multidim-grid:{arcs}:{t}")));
            }
        }
    }
    texts.iter().map(|text| system(text)).collect()
}

pub(crate) fn system(text: &str) -> (Ring, Oracle) {
    let ring = crate::ring(text);
    let oracle = Oracle::new(ring.spec());
    (ring, oracle)
}

/// Every list of sizes that adds up to `n`.
fn compositions(n: usize) -> Vec<Vec<usize>> {
    let mut all = vec![vec![n]];
    for first in 1..n {
        let rests = compositions(n - first).into_iter();
        all.extend(rests.map(|rest| [vec![first], rest].concat()));
    }
    all
}

fn union(sets: &[NodeSet]) -> NodeSet {
    sets.iter().copied().flatten().collect()
}

fn choose(arcs: &[NodeSet], count: usize) -> Vec<Vec<NodeSet>> {
    let masks = (0..1u32 << arcs.len()).filter(|bits| bits.count_ones() as usize == count);
    let chosen = |bits: u32| (0..arcs.len()).filter(move |i| bits >> i & 1 == 1);
    masks
        .map(|bits| chosen(bits).map(|i| arcs[i]).collect())
        .collect()
}

fn one_of_each(arcs: &[NodeSet]) -> Quorums {
    arcs.iter().fold([NodeSet::EMPTY].into(), |sets, arc| {
        join(&sets, &arc.iter().map(NodeSet::of).collect())
    })
}

fn join(left: &Quorums, right: &Quorums) -> Quorums {
    let pairs = left.iter().flat_map(|&a| right.iter().map(move |&b| a | b));
    pairs.collect()
}
