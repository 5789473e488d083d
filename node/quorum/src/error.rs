use crate::NodeId;

/// Why an input was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text describes no quorum system.
    #[error("bad quorum system {spec:?}: {rule}")]
    Spec {
        /// The text.
        spec: String,
        /// The rule that it breaks.
        rule: String,
    },
    /// The text or number is not a node id.
    #[error("bad node id {0:?}: ids are n1 to n{max}", max = NodeId::MAX)]
    NodeId(String),
    /// The system is too large to run.
    #[error("a cluster has at most {max} nodes, and this quorum system has {0}", max = NodeId::MAX)]
    TooManyToSeat(usize),
    /// The number of ids is not the size of the system.
    #[error("the quorum system has {seats} nodes, but {ids} ids were given")]
    SeatCount {
        /// The size of the system.
        seats: usize,
        /// How many ids were given.
        ids: usize,
    },
    /// One id was given two seats.
    #[error("{0} is listed twice, and a node has one place in the ring")]
    SeatedTwice(NodeId),
    /// The text or number is not a probability.
    #[error("{0:?} is not a number from 0 to 1")]
    Probability(String),
    /// The planner was given machines that it cannot arrange.
    #[error("cannot plan: {0}")]
    Plan(String),
    /// The linear program for the optimal load broke down numerically.
    #[error("cannot compute the optimal load: {0}")]
    Solver(String),
}
