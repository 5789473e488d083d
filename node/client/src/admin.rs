//! Watching and changing a cluster.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use circlet_core::{Command, Epoch, NodeId, NodeSet, Ring, Status, TxnError};
use circlet_transport::call::{Call, Order, Reply};
use tokio::task::JoinSet;

use super::{Client, ClientError, mismatch};

/// The pause between two looks at a cluster that is changing.
pub(super) const POLL: Duration = Duration::from_millis(50);

/// An order that shows no effect is repeated after this many looks.
const LOOKS_AN_ORDER: u32 = 20;

/// An operator's calls. Those that change the cluster need an administrator's certificate.
///
/// [`reconfigure`](Self::reconfigure), [`replace`](Self::replace) and [`fence`](Self::fence) wait
/// for as long as the change takes. Each may be dropped at any time, and called again.
impl Client {
    /// What `node` knows of the cluster.
    pub async fn status(&self, node: NodeId) -> Result<Status, ClientError> {
        match self.call(node, Call::Status).await? {
            Reply::Status(status) => Ok(*status),
            _ => Err(mismatch(node)),
        }
    }

    /// What each node knows of the cluster.
    pub async fn survey(&self) -> BTreeMap<NodeId, Result<Status, ClientError>> {
        let nodes = self.0.routes.iter().map(|route| route.node);
        self.statuses(nodes.collect()).await
    }

    /// When the certificate expires that `node` showed as this client connected.
    pub async fn certificate_expiry(&self, node: NodeId) -> Result<SystemTime, ClientError> {
        let route = self.route(node)?;
        route.certificate_expiry(self.full_patience()).await
    }

    /// Gives `node` an order. Its [`Status`] shows when that has been carried out.
    pub async fn command(&self, node: NodeId, command: Command) -> Result<(), ClientError> {
        self.order(node, Order::Command(command)).await.map(drop)
    }

    /// Moves the cluster to `ring`. The nodes that it adds must run, and have their `host:port` in
    /// `addresses` unless the others are configured with it.
    ///
    /// A move that has begun goes on without the caller. A move to another ring replaces it.
    pub async fn reconfigure(
        &self,
        ring: Ring,
        addresses: BTreeMap<NodeId, String>,
    ) -> Result<(), ClientError> {
        let mut looks_without_effect = 0;
        loop {
            let (node, status) = self.await_serving().await;
            if status.ring == ring && status.next_ring.is_none() {
                return Ok(());
            }
            if status.next_ring.as_ref() == Some(&ring) {
                looks_without_effect = 0;
            } else {
                if looks_without_effect % LOOKS_AN_ORDER == 0 {
                    let (ring, addresses) = (ring.clone(), addresses.clone());
                    let order = Command::Reconfigure { ring, addresses };
                    unless_refused(self.command(node, order).await)?;
                }
                looks_without_effect += 1;
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// Waits until later versions outrank any of a cluster that was in `epoch`. It does nothing
    /// before an upgrade from the first release is finished.
    #[doc(hidden)]
    pub async fn outrank(&self, epoch: Epoch) -> Result<(), ClientError> {
        for look in 0.. {
            let (node, status) = self.serving_soon().await?;
            if status.version < 2 || status.epoch >= epoch.outranking() {
                break;
            } else if look % LOOKS_AN_ORDER == 0 {
                unless_refused(self.command(node, Command::Outrank(epoch)).await)?;
            }
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Has a running node set its data aside and copy all of it again, and waits until it serves.
    /// It is refused unless the others can go on without the node.
    pub async fn replace(&self, node: NodeId) -> Result<(), ClientError> {
        let before = self.check_spare(node).await?;
        self.order(node, Order::Discard).await?;
        let rebuilt = |status: Status| status.serving && status.epoch > before.epoch;
        while !self.status(node).await.is_ok_and(rebuilt) {
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Checks that `node` has a seat, and that the cluster would lose neither data nor service
    /// with its disk. Gives the status that says so.
    pub async fn check_spare(&self, node: NodeId) -> Result<Status, ClientError> {
        // Leases lapse for a moment in each view change, so one look is not enough to refuse.
        let mut looks = 1;
        loop {
            let (_, status) = self.serving_soon().await?;
            if !status.seated().contains(node) {
                let nodes = status.seated();
                return Err(refusal(format!("{node} is not one of the nodes {nodes}")));
            }
            // A node that has just lost its disk is still heard and in the view, but has no lease.
            let others = (status.members & status.reachable) - NodeSet::of(node);
            let answers = self.statuses(others).await.into_iter();
            let is_leased = |own: Status| own.epoch == status.epoch && !own.lease_left.is_zero();
            let leased = answers.filter_map(|(id, own)| own.is_ok_and(is_leased).then_some(id));
            if status.can_spare(status.seated() - leased.collect()) {
                return Ok(status);
            } else if looks == LOOKS_AN_ORDER / 2 {
                return Err(refusal(format!(
                    "without {node}, the members that respond could not go on, or may lack some \
                     data of {}. Bring the other nodes back first",
                    status.ring.spec()
                )));
            }
            looks += 1;
            tokio::time::sleep(POLL).await;
        }
    }

    /// States that the nodes in `dead` are dead, and waits until the others go on without them.
    ///
    /// **If they still run where the others cannot hear them, or went on alone before they died,
    /// writes that they acknowledged are lost.**
    pub async fn fence(&self, dead: NodeSet) -> Result<(), ClientError> {
        let survivors = self.check_fence(dead).await?;
        for look in 0.. {
            let mut done = true;
            for node in survivors {
                let status = self.status(node).await;
                let is_rid = |status: &Status| !status.members.intersects(dead - status.reachable);
                done &= status
                    .as_ref()
                    .is_ok_and(|status| is_rid(status) && status.read_hindrance.is_none());
                if look % LOOKS_AN_ORDER == 0 && status.is_ok_and(|status| !is_rid(&status)) {
                    unless_refused(self.command(node, Command::Fence(dead)).await)?;
                }
            }
            if done {
                break;
            }
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Checks all that can be checked before [`fence`](Self::fence), and gives the members that
    /// would go on.
    pub async fn check_fence(&self, dead: NodeSet) -> Result<NodeSet, ClientError> {
        let survey = self.survey().await.into_iter();
        let statuses: Vec<_> = survey
            .filter_map(|(node, status)| Some((node, status.ok()?)))
            .collect();
        let answering: NodeSet = statuses.iter().map(|(node, _)| *node).collect();
        let heard = statuses
            .iter()
            .fold(answering, |heard, (_, status)| heard | status.reachable);
        let Some((_, latest)) = statuses.iter().max_by_key(|(_, status)| status.epoch) else {
            return Err(refusal("no node answers".into()));
        };
        let (members, spec) = (latest.members, latest.ring.spec());
        let survivors = members - dead;
        Err(refusal(if !dead.is_subset(latest.seated()) {
            format!("the cluster has no nodes {}", dead - latest.seated())
        } else if heard.intersects(dead) {
            format!(
                "{} are not dead. Stop them first, even if their disks are lost",
                heard & dead
            )
        } else if !survivors.is_subset(answering) {
            let silent = survivors - answering;
            format!("the members {silent} do not respond either: start them or fence them too")
        } else if !latest.ring.has_read_quorum(latest.readers - dead) {
            let left = latest.readers - dead;
            format!("{left} hold no read quorum of {spec}, so they may lack some data")
        } else {
            return Ok(survivors);
        }))
    }

    async fn statuses(&self, nodes: NodeSet) -> BTreeMap<NodeId, Result<Status, ClientError>> {
        let calls = nodes.iter().map(|node| {
            let client = self.clone();
            async move { (node, client.status(node).await) }
        });
        let answers = calls.collect::<JoinSet<_>>().join_all().await;
        answers.into_iter().collect()
    }

    pub(super) async fn order(&self, node: NodeId, order: Order) -> Result<Reply, ClientError> {
        match self.call(node, Call::Order(Box::new(order))).await? {
            Reply::Denied => Err(ClientError::Denied),
            Reply::Refused(reason) => Err(refusal(format!("{node}: {reason}"))),
            reply => Ok(reply),
        }
    }

    /// A node that serves, within the time of one call.
    pub(super) async fn serving_soon(&self) -> Result<(NodeId, Status), ClientError> {
        let deadline = self.full_patience().deadline;
        let found = tokio::time::timeout_at(deadline, self.await_serving()).await;
        found.map_err(|_| TxnError::Unavailable.into())
    }

    /// A node that serves. It holds a lease, so no view after its own was active when it answered.
    async fn await_serving(&self) -> (NodeId, Status) {
        let mut watchers = JoinSet::new();
        for route in &self.0.routes {
            let (client, node) = (self.clone(), route.node);
            watchers.spawn(async move {
                loop {
                    match client.status(node).await {
                        Ok(status) if status.serving => return (node, status),
                        _ => tokio::time::sleep(POLL).await,
                    }
                }
            });
        }
        match watchers.join_next().await {
            Some(Ok(found)) => found,
            _ => std::future::pending().await,
        }
    }
}

pub(super) fn refusal(reason: String) -> ClientError {
    ClientError::Refused { reason }
}

/// Passes over an error that a later attempt may not meet.
pub(super) fn unless_refused<T>(result: Result<T, ClientError>) -> Result<Option<T>, ClientError> {
    match result {
        Err(error @ (ClientError::Denied | ClientError::Refused { .. })) => Err(error),
        other => Ok(other.ok()),
    }
}
