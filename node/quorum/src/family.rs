use std::fmt;

/// A way to build quorums from `k` arcs, `t` of which are written whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Family {
    /// Writes `t` whole arcs and one node of every other. Reads one node from each of
    /// `k - t + 1` arcs, or any whole arc.
    Alpha,
    /// Writes `t` whole arcs, a majority of them. Reads one node from each of `k - t + 1` arcs.
    Beta,
    /// Reads one node and writes all.
    Rowa,
    /// Writes more than half of the nodes and reads at least half.
    Majority,
    /// Writes one column and a node of every other. Reads a node of every column.
    Grid,
    /// Writes one row and a node of every other. Reads a whole row, or a node of every row.
    Diamond,
    /// A grid in which the single nodes of a quorum hold the same position in their arcs.
    DSpace,
    /// Alpha on equal arcs, without whole-arc reads.
    GeneralizedGrid,
    /// A generalized grid in which the single nodes of a quorum hold the same position.
    MultidimGrid,
}

impl Family {
    pub(crate) const ALL: [Self; 9] = [
        Self::Alpha,
        Self::Beta,
        Self::Rowa,
        Self::Majority,
        Self::Grid,
        Self::Diamond,
        Self::DSpace,
        Self::GeneralizedGrid,
        Self::MultidimGrid,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Alpha => "alpha",
            Self::Beta => "beta",
            Self::Rowa => "rowa",
            Self::Majority => "majority",
            Self::Grid => "grid",
            Self::Diamond => "diamond",
            Self::DSpace => "dspace",
            Self::GeneralizedGrid => "generalized-grid",
            Self::MultidimGrid => "multidim-grid",
        }
    }

    /// What follows the name in a spec.
    pub(crate) fn form(self) -> Form {
        match self {
            Self::Rowa | Self::Majority => Form::Nodes,
            Self::Grid | Self::Diamond | Self::DSpace => Form::Arcs,
            _ => Form::ArcsAndT,
        }
    }

    /// Whether any whole arc is a read quorum.
    pub fn reads_whole_arcs(self) -> bool {
        matches!(self, Self::Alpha | Self::Diamond)
    }

    /// Whether a write quorum also takes one node of each arc that it does not take whole.
    pub fn writes_every_arc(self) -> bool {
        !matches!(self, Self::Beta | Self::Rowa | Self::Majority)
    }

    /// Whether the single nodes of a quorum lie on one line: the same position in each arc.
    pub fn is_aligned(self) -> bool {
        matches!(self, Self::DSpace | Self::MultidimGrid)
    }

    pub(crate) fn needs_equal_arcs(self) -> bool {
        !matches!(self, Self::Alpha | Self::Beta | Self::Diamond)
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Form {
    Nodes,
    Arcs,
    ArcsAndT,
}
