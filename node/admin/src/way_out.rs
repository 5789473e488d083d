//! What an operator can do about a cluster that has stopped: bring nodes back, or else fence
//! them, or else salvage the data.

use circlet_node::{NodeId, NodeSet, Status};
use circlet_transport::pki::Revocations;

use crate::survey::{Survey, latest};

const SALVAGE: &str =
    "`circlet cluster salvage` makes a backup from the data folders that are left";

pub(crate) fn of(survey: &Survey) -> String {
    let Some(view) = latest(survey) else {
        let mut errors = survey.values().filter_map(|answer| answer.as_ref().err());
        return match errors.any(|error| error.to_string().contains(Revocations::REASON)) {
            true => "This certificate is revoked: `circlet cluster issue` makes a new one".into(),
            false => format!("Start the nodes. If too many are lost for good, {SALVAGE}"),
        };
    };
    let those = |chosen: &dyn Fn(NodeId, &Status) -> bool| -> NodeSet {
        let nodes = survey
            .iter()
            .filter(|(node, own)| own.as_ref().is_ok_and(|own| chosen(**node, own)));
        nodes.map(|(node, _)| *node).collect()
    };
    // Only the node itself can tell that it is on another disk. The older release does not say.
    let counted_on = view.intact | view.readers;
    let emptied = counted_on
        & those(&|node, own| {
            !own.lease.is_zero() && own.epoch == view.epoch && !own.intact.contains(node)
        });
    let running = those(&|_, _| true) | view.reachable;
    let (away, unheard) = (view.seated() - running, running - view.reachable);
    let dead = view.members - (running - emptied);

    let mut steps = Vec::new();
    if !emptied.is_empty() {
        steps.push(format!("{emptied} have lost their disks"));
    }
    let needed = fewest_to_bring_back(view, away, emptied);
    if !needed.is_empty() && needed != away {
        steps.push(format!(
            "Bring back {away}, with their data; {needed} would do"
        ));
    } else if !away.is_empty() {
        steps.push(format!("Bring back {away}, with their data"));
    } else if !unheard.is_empty() {
        steps.push(format!("{unheard} run but are not heard: mend the network"));
    } else if emptied.is_empty() {
        steps.push("Every node runs, so unless disks were lost it should pass".into());
    }
    if !dead.is_empty() && view.ring.has_read_quorum(view.readers - dead) {
        let names: Vec<_> = dead.iter().map(|node| node.to_string()).collect();
        let fence = format!("`circlet cluster fence {}`", names.join(" "));
        steps.push(format!(
            "If {dead} are dead or stopped for good, {fence} lets the rest go on"
        ));
    }
    steps.push(format!("As a last resort, {SALVAGE}"));
    steps.join(". ")
}

/// Some of `away` that would let the cluster go on, of which none can be left out.
fn fewest_to_bring_back(view: &Status, away: NodeSet, emptied: NodeSet) -> NodeSet {
    let mut whole = view.clone();
    whole.reachable = view.seated() - emptied;
    let spare = away.iter().fold(NodeSet::EMPTY, |spare, node| {
        let more = spare | NodeSet::of(node);
        if whole.can_spare(more) { more } else { spare }
    });
    away - spare
}
