//! The flags that say what is tested.

use std::sync::Arc;

use anyhow::Result;
use circlet::systems::{Circlet, System};
use circlet_quorum::Spec;

use crate::cli::usage;

#[derive(clap::Args)]
#[command(next_help_heading = "System")]
pub(crate) struct SystemFlags {
    /// The system under test
    #[arg(long, default_value = "circlet")]
    system: String,
    /// Circlet's quorum system, which also gives the number of nodes
    #[arg(long, value_name = "SPEC", default_value = "alpha:3x2:2")]
    quorum: Spec,
    /// Circlet's replication protocol
    #[arg(long, default_value = "fenced", value_parser = ["fenced", "published"])]
    protocol: String,
}

impl SystemFlags {
    /// A system for one run.
    pub(crate) fn system(&self) -> Result<Arc<dyn System>> {
        match self.system.as_str() {
            "circlet" => Ok(Arc::new(Circlet::new(self.quorum.clone(), &self.protocol))),
            other => Err(usage(format!(
                "there is no system `{other}`; choose from circlet"
            ))),
        }
    }
}
